//! A CA, and TLS for the servers and clients that trust it.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use amqp_sasl::tls::{
    ClientCertificates, TlsAcceptor,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, PrivateKeyDer},
    },
};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair,
};

pub const DAY: Duration = Duration::from_secs(24 * 60 * 60);

pub type Pair = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

pub struct Authority {
    pub issuer: Issuer<'static, KeyPair>,
    pub root: CertificateDer<'static>,
}

/// For a certificate with this common name, which ends after `life`.
pub fn params(name: &str, life: Duration) -> CertificateParams {
    let mut params = CertificateParams::new(["localhost".into()]).unwrap();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + now + life;
    params
}

impl Authority {
    pub fn new(name: &str) -> Self {
        let (mut params, key) = (params(name, DAY), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let root = params.self_signed(&key).unwrap().der().clone();
        Self { issuer: Issuer::new(params, key), root }
    }

    pub fn sign(&self, params: CertificateParams) -> Pair {
        let key = KeyPair::generate().unwrap();
        (vec![params.signed_by(&key, &self.issuer).unwrap().der().clone()], key.into())
    }

    pub fn issue(&self, name: &str) -> Pair {
        self.sign(params(name, DAY))
    }

    /// It demands a client's certificate.
    pub fn acceptor(&self) -> TlsAcceptor {
        let (chain, key) = self.issue("server");
        let clients = ClientCertificates::Required(vec![self.root.clone()]);
        TlsAcceptor::with_certificate(chain, key, clients).unwrap()
    }

    pub fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add(self.root.clone()).unwrap();
        Arc::new(roots)
    }

    pub fn client(&self, (chain, key): Pair) -> Arc<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        builder
            .with_root_certificates(self.roots())
            .with_client_auth_cert(chain, key)
            .unwrap()
            .into()
    }
}
