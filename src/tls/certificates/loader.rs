use std::{
    collections::HashSet,
    fmt,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer,
};
use zeroize::Zeroizing;

use super::{
    chain,
    contents::{Contents, Roles},
    decrypt,
    key::{self, Key},
    pem, provider, revocation,
};
use crate::{Error, Secret, text::Escaped};

const MAX_BYTES: usize = 4 << 20;

/// Reads certificates, private keys and revocation lists, for a client or a server.
///
/// ```no_run
/// use amqp_sasl::tls::CertificateLoader;
///
/// # fn f() -> Result<(), amqp_sasl::Error> {
/// let roots = CertificateLoader::new().file("ca.pem").server_roots()?;
/// let (chain, key) = CertificateLoader::new().file("own.pem").file("own.key").chain_and_key()?;
/// let (chain, key) = CertificateLoader::new().file("own.p12").password("pear").chain_and_key()?;
/// # Ok(()) }
/// ```
///
/// The loader detects the format from the content: PEM, DER, PKCS#7, PKCS#12, or any of these in
/// Base64. Keys may be encrypted. With `dial-lite` alone, PKCS#12 and encrypted keys are refused.
///
/// Each input may have 4 MiB, 4096 certificates and 8 keys. A key derivation may take a million
/// iterations.
///
/// Loading blocks while it reads files and derives keys, so in a running service use
/// `tokio::task::spawn_blocking`. Each call reads the files again.
#[derive(Clone, Debug, Default)]
pub struct CertificateLoader {
    inputs: Vec<CertificateInput>,
    password: Option<Secret>,
}

impl CertificateLoader {
    /// A loader with no input yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a file.
    #[must_use]
    pub fn file(mut self, path: impl AsRef<Path>) -> Self {
        self.inputs.push(CertificateInput::File(path.as_ref().into()));
        self
    }

    /// Adds a file's contents from memory, for example from an environment variable or a vault.
    #[must_use]
    pub fn bytes(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.inputs.push(CertificateInput::Bytes(Secret::from(&bytes)));
        self
    }

    /// Sets the password of an encrypted key or a PKCS#12 file. By default only the empty password
    /// is tried.
    #[must_use]
    pub fn password(mut self, password: impl Into<Secret>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Loads the certificates to trust. That is every certificate in the inputs, except a
    /// `TRUSTED CERTIFICATE` that is marked as not for TLS. Prefer
    /// [`server_roots`](Self::server_roots) or [`client_roots`](Self::client_roots), which also
    /// check the role that the certificate is trusted for.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if an input cannot be read, is damaged, or holds no such certificate.
    pub fn roots(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        self.roots_for("TLS", |roles| roles.unknown)
    }

    /// Loads the [`roots`](Self::roots) that are trusted for TLS servers. A dialer needs these.
    ///
    /// # Errors
    ///
    /// The same as for [`roots`](Self::roots).
    pub fn server_roots(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        self.roots_for("TLS servers", |roles| roles.servers)
    }

    /// Loads the [`roots`](Self::roots) that are trusted for TLS clients. An acceptor needs these.
    ///
    /// # Errors
    ///
    /// The same as for [`roots`](Self::roots).
    pub fn client_roots(&self) -> Result<Vec<CertificateDer<'static>>, Error> {
        self.roots_for("TLS clients", |roles| roles.clients)
    }

    fn roots_for(
        &self,
        whom: &str,
        serves: fn(Roles) -> bool,
    ) -> Result<Vec<CertificateDer<'static>>, Error> {
        const WHAT: &str = "CA certificate";

        let mut roots = Vec::new();
        for (input, Contents { certificates, trust, .. }) in self.load(WHAT, Contents::of)? {
            if certificates.is_empty() {
                return Err(input.invalid(WHAT, "it holds a private key, but no certificate"));
            }
            let ruled_out = trust.into_iter().filter(|&(_, roles)| !serves(roles));
            let ruled_out: HashSet<_> = ruled_out.map(|(at, _)| &certificates[at][..]).collect();
            let count = roots.len();
            roots.extend(certificates.iter().filter(|it| !ruled_out.contains(&it[..])).cloned());
            if roots.len() == count {
                let reason = format!("its trust settings rule it out for {whom}");
                return Err(input.invalid(WHAT, reason));
            }
        }
        Ok(roots)
    }

    /// Loads a certificate to present: the private key, and its chain with the key's own
    /// certificate first.
    ///
    /// The certificates may come in any order, and from any of the inputs. Certificates that are
    /// not part of the chain are left out. The key comes from the last input that has one.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if an input cannot be read, the password is missing or wrong, not exactly
    /// one key matches a certificate, or there is no crypto provider to check that with.
    pub fn chain_and_key(
        &self,
    ) -> Result<(Vec<CertificateDer<'static>>, PrivateKeyDer<'static>), Error> {
        const WHAT: &str = "certificate or key";

        let loaded = self.load(WHAT, Contents::of)?;
        let certificates: Vec<_> =
            loaded.iter().flat_map(|(_, contents)| contents.certificates.clone()).collect();
        let Some((input, contents)) =
            loaded.iter().rfind(|(_, contents)| !contents.keys.is_empty())
        else {
            let reason = match loaded.len() {
                1 => "it holds no private key: name the key's file too",
                _ => "it holds certificates, but no private key",
            };
            return Err(loaded[loaded.len() - 1].0.invalid(WHAT, reason));
        };
        if certificates.is_empty() {
            return Err(loaded[0].0.invalid(WHAT, "it holds a private key, but no certificate"));
        }

        let provider = provider()?;
        let mut pairs = Vec::new();
        for key in &contents.keys {
            let key = self.open(key).map_err(|why| input.invalid(WHAT, why))?;
            let signer =
                chain::signing_key(&key, &provider).map_err(|why| input.invalid(WHAT, why))?;
            pairs.extend(chain::arrange(&certificates, &*signer).map(|chain| (chain, key)));
        }
        pairs.dedup_by(|a, b| a.0 == b.0);
        match &pairs[..] {
            [(chain, key)] => Ok((chain.clone(), key.clone_key())),
            [] => Err(input.invalid(WHAT, chain::MISMATCH)),
            _ => Err(input.invalid(WHAT, "it holds several keys with certificates: export one")),
        }
    }

    /// Loads revocation lists (CRLs), for [`TlsAcceptor::revocation_lists`] or the dialer's method
    /// of that name.
    ///
    /// # Errors
    ///
    /// [`Error::Invalid`] if an input cannot be read, holds no list, or holds one that rustls
    /// cannot use.
    ///
    /// [`TlsAcceptor::revocation_lists`]: crate::tls::TlsAcceptor::revocation_lists
    pub fn revocation_lists(&self) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
        const WHAT: &str = "revocation list";

        let mut lists = Vec::new();
        for (input, contents) in self.load(WHAT, Contents::read)? {
            if contents.revocation_lists.is_empty() {
                return Err(input.invalid(WHAT, "it holds no revocation list in PEM or DER"));
            }
            for list in contents.revocation_lists {
                let list = list.ok_or_else(|| input.invalid(WHAT, pem::DAMAGED))?;
                revocation::issued(&list).map_err(|why| input.invalid(WHAT, why))?;
                lists.push(list);
            }
        }
        Ok(lists)
    }

    fn open(&self, key: &Key) -> Result<Zeroizing<PrivateKeyDer<'static>>, String> {
        match key {
            Key::Plain(der) => Ok(key::parse_key_der(der).ok_or("the private key is damaged")?),
            Key::Encrypted(key) => decrypt::decrypt_key(key, self.password.as_ref()),
        }
    }

    /// Reads and parses every input. Fails if there is no input.
    fn load(
        &self,
        what: &'static str,
        parse: Parse,
    ) -> Result<Vec<(&CertificateInput, Contents)>, Error> {
        if self.inputs.is_empty() {
            return Err(Error::invalid(what, "no file or bytes were given"));
        }
        let mut loaded = Vec::new();
        for input in &self.inputs {
            let contents = input.contents(self.password.as_ref(), parse);
            loaded.push((input, contents.map_err(|reason| input.invalid(what, reason))?));
        }
        Ok(loaded)
    }
}

type Parse = fn(&[u8], Option<&Secret>) -> Result<Contents, String>;

#[derive(Clone)]
enum CertificateInput {
    File(PathBuf),
    Bytes(Secret),
}

impl CertificateInput {
    fn contents(&self, password: Option<&Secret>, parse: Parse) -> Result<Contents, String> {
        let file;
        let bytes = match self {
            Self::File(path) => {
                file = read(path).map_err(|error| error.to_string())?;
                &file[..]
            }
            Self::Bytes(bytes) => bytes.as_bytes(),
        };
        if bytes.len() > MAX_BYTES {
            return Err(format!("it is larger than {} MiB", MAX_BYTES >> 20));
        }
        parse(bytes, password)
    }

    fn invalid(&self, what: &'static str, reason: impl fmt::Display) -> Error {
        Error::invalid(what, format!("{self:?}: {reason}"))
    }
}

impl fmt::Debug for CertificateInput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::File(path) = self else { return f.write_str("the bytes given") };
        // The user may have passed a key or a URL by mistake in place of a path, and that must not
        // reach a log.
        let name = path.as_os_str().as_encoded_bytes();
        if name.len() > 1024
            || name.windows(11).any(|word| word == b"PRIVATE KEY")
            || Contents::of(name, None).is_ok()
            || name.windows(3).any(|mark| mark == b"://")
            || name.to_ascii_lowercase().windows(9).any(|word| word == b"accesskey")
        {
            return f.write_str("a file's content or an address, given as its name");
        }
        write!(f, "{}", Escaped(name))
    }
}

/// Reads at most `MAX_BYTES + 1` bytes, so that the caller can detect a file that is too large.
fn read(path: &Path) -> io::Result<Zeroizing<Vec<u8>>> {
    let file = File::open(path)?;
    // Allocate enough at once, since a buffer that grows leaves a copy of the key behind. A pipe
    // reports no size, so allow at least 64 KiB.
    let expected = file.metadata()?.len().clamp(64 << 10, MAX_BYTES as u64);
    let mut bytes = Zeroizing::new(Vec::with_capacity(expected as usize + 1));
    file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
