//! Revocation lists, as rustls needs them: <https://www.rfc-editor.org/rfc/rfc5280#section-5.1>

use std::{cmp::Reverse, time::Duration};

use tokio_rustls::rustls::pki_types::CertificateRevocationListDer;
use x509_cert::{der::Decode, time::Time};

use crate::{
    Error,
    tls::asn1::{Element, FIELD_0, INTEGER, Outline, SEQUENCE},
};

/// When the list was issued, since 1970.
pub(super) fn issued(list: &[u8]) -> Result<Duration, &'static str> {
    const DAMAGED: &str = "it is damaged or cut short";

    let signed = Element::only(list).and_then(|list| Element::each(list.value).next());
    let fields = signed.and_then(Element::children).ok_or(DAMAGED)?;
    let [version, _algorithm, _issuer, this_update, ..] = fields[..] else { return Err(DAMAGED) };
    if version.tag != INTEGER || fields.iter().all(|field| field.tag != FIELD_0) {
        return Err(
            "it is of version 1 or has no extensions: have it issued with a CRL number, as \
                    `openssl ca -gencrl` does if its configuration has `crlnumber`",
        );
    }
    Ok(Time::from_der(this_update.whole).map_err(|_| DAMAGED)?.to_unix_duration())
}

/// Whether the first list of the certificate's issuer names it. Its signature is not checked.
pub(super) fn is_revoked(lists: &[CertificateRevocationListDer<'_>], own: &Outline<'_>) -> bool {
    let fields = |list| Element::each(Element::only(list)?.value).next()?.children();
    let mut lists = lists.iter().filter_map(|list| fields(list));
    let of_issuer = lists.find(|fields| fields.get(2).is_some_and(|it| it.whole == own.issuer));
    let Some(entries) = of_issuer.into_iter().flatten().skip(3).find(|it| it.tag == SEQUENCE)
    else {
        return false;
    };
    Element::each(entries.value).any(|entry| entry.value.starts_with(own.serial))
}

/// rustls goes by the first list of an issuer, so an old one must not stand before a new one.
pub(super) fn newest_first(
    mut lists: Vec<CertificateRevocationListDer<'static>>,
) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
    if lists.is_empty() {
        return Err(Error::invalid("revocation lists", "none were given"));
    }
    for list in &lists {
        issued(list).map_err(|why| Error::invalid("revocation list", why))?;
    }
    // Within one second, the one that has grown is the later.
    lists.sort_by_cached_key(|list| Reverse((issued(list), list.len())));
    Ok(lists)
}
