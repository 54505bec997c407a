//! Stops a TLS session from being resumed after the client's certificate has expired:
//! <https://www.rfc-editor.org/rfc/rfc8446#section-4.6.1>
//!
//! rustls resumes a session without checking the certificate again, and issues new tickets each
//! time.

use std::{fmt, sync::Arc};

use sha2::{Digest, Sha256};
use tokio_rustls::rustls::{
    CertificateError, CommonState, HandshakeKind, ServerConfig,
    pki_types::UnixTime,
    server::{ProducesTickets, StoresServerSessions},
};

use super::asn1::RawCertificate;
use crate::sync::Mutex;

/// Wraps the session store and the ticketer for one handshake. It hides any session whose
/// certificate has expired, which forces a full handshake in which the client can show a new
/// certificate.
pub(super) struct SessionStore {
    store: Arc<dyn StoresServerSessions>,
    ticketer: Arc<dyn ProducesTickets>,
    /// For each session that this handshake has issued, the store key under which to save the
    /// expiry.
    issued: Mutex<Vec<Vec<u8>>>,
}

impl SessionStore {
    /// Replaces the session store and the ticketer of `config` with this wrapper.
    pub(super) fn wrap(config: &mut ServerConfig) -> Arc<Self> {
        let (store, ticketer) = (config.session_storage.clone(), config.ticketer.clone());
        let this = Arc::new(Self { store, ticketer, issued: Mutex::default() });
        (config.session_storage, config.ticketer) = (this.clone(), this.clone());
        this
    }

    /// Saves the expiry of the client's certificate for each issued session. Call this after the
    /// handshake, when the certificate is known.
    pub(super) fn store_expiry(&self, session: &CommonState) {
        let Some(end) = chain_expiry(session) else { return };
        for key in self.issued.lock().drain(..) {
            self.store.put(key, end.as_secs().to_be_bytes().into());
        }
    }
}

fn expiry_key(id_or_ticket: &[u8]) -> Vec<u8> {
    [&Sha256::digest(id_or_ticket)[..], b"/end"].concat()
}

fn has_passed(end: Option<Vec<u8>>) -> bool {
    let end = end.and_then(|bytes| bytes.try_into().ok()).map(u64::from_be_bytes);
    end.is_some_and(|end| end < UnixTime::now().as_secs())
}

impl StoresServerSessions for SessionStore {
    fn put(&self, key: Vec<u8>, value: Vec<u8>) -> bool {
        self.issued.lock().push(expiry_key(&key));
        self.store.put(key, value)
    }

    fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.store.get(key).filter(|_| !has_passed(self.store.get(&expiry_key(key))))
    }

    fn take(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.store.take(key).filter(|_| !has_passed(self.store.take(&expiry_key(key))))
    }

    fn can_cache(&self) -> bool {
        self.store.can_cache()
    }
}

impl ProducesTickets for SessionStore {
    fn enabled(&self) -> bool {
        self.ticketer.enabled()
    }

    fn lifetime(&self) -> u32 {
        self.ticketer.lifetime()
    }

    fn encrypt(&self, session: &[u8]) -> Option<Vec<u8>> {
        self.ticketer.encrypt(session).inspect(|ticket| self.issued.lock().push(expiry_key(ticket)))
    }

    fn decrypt(&self, ticket: &[u8]) -> Option<Vec<u8>> {
        self.ticketer.decrypt(ticket).filter(|_| !has_passed(self.store.get(&expiry_key(ticket))))
    }
}

impl fmt::Debug for SessionStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

/// Refuses a resumed session whose certificate has expired. That happens with a ticket whose expiry
/// the store has evicted.
pub(super) fn check(session: &CommonState) -> Result<(), CertificateError> {
    let time = UnixTime::now();
    if session.handshake_kind() == Some(HandshakeKind::Resumed)
        && let Some(not_after) = chain_expiry(session)
        && not_after < time
    {
        return Err(CertificateError::ExpiredContext { time, not_after });
    }
    Ok(())
}

/// Returns the earliest expiry in the client's certificate chain.
fn chain_expiry(session: &CommonState) -> Option<UnixTime> {
    let chain = session.peer_certificates()?.iter();
    chain.filter_map(|der| Some(RawCertificate::of(der)?.dates()?.1)).min()
}
