//! Revocation lists, as rustls needs them: <https://www.rfc-editor.org/rfc/rfc5280#section-5.1>

use std::{cmp::Reverse, time::Duration};

use tokio_rustls::rustls::pki_types::CertificateRevocationListDer;
use x509_cert::{
    der::{Decode, oid::db::rfc5280},
    time::Time,
};

use crate::{
    Error,
    tls::asn1::{Element, FIELD_0, INTEGER, Outline, SEQUENCE, find_extension},
};

const AUTHORITY_KEY: &[u8] = rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER.as_bytes();

/// When the list was issued, since 1970.
pub(super) fn issued(list: &[u8]) -> Result<Duration, &'static str> {
    const DAMAGED: &str = "it is damaged or cut short";

    let fields = fields(list).ok_or(DAMAGED)?;
    let [version, _algorithm, _issuer, this_update, ..] = fields[..] else { return Err(DAMAGED) };
    if version.tag != INTEGER || fields.iter().all(|field| field.tag != FIELD_0) {
        return Err(
            "it is of version 1 or has no extensions: have it issued with a CRL number, as \
                    `openssl ca -gencrl` does if its configuration has `crlnumber`",
        );
    }
    Ok(Time::from_der(this_update.whole).map_err(|_| DAMAGED)?.to_unix_duration())
}

/// The name of a list's issuer, and the identifier of its signing key if the list gives one.
fn signer(list: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
    let fields = fields(list)?;
    let extensions = fields.iter().find(|field| field.tag == FIELD_0)?;
    Some((fields.get(2)?.whole, find_extension(extensions.value, AUTHORITY_KEY).and_then(key_id)))
}

fn fields(list: &[u8]) -> Option<Vec<Element<'_>>> {
    Element::each(Element::only(list)?.value).next()?.children()
}

/// The key identifier in an `AuthorityKeyIdentifier`.
fn key_id(extension: &[u8]) -> Option<&[u8]> {
    Element::each(Element::only(extension)?.value).find(|it| it.tag == 0x80).map(|it| it.value)
}

/// Whether the newest list of the certificate's issuer names it. No signature is checked.
pub(super) fn is_revoked(lists: &[CertificateRevocationListDer<'_>], own: &Outline<'_>) -> bool {
    let own_key = own.extension(AUTHORITY_KEY).and_then(key_id);
    let of_issuer = lists.iter().find(|list| {
        signer(list).is_some_and(|(name, key)| {
            name == own.issuer && key.zip(own_key).is_none_or(|(key, own_key)| key == own_key)
        })
    });
    let mut fields = of_issuer.and_then(|list| fields(list)).into_iter().flatten().skip(3);
    fields.find(|it| it.tag == SEQUENCE).is_some_and(|entries| {
        Element::each(entries.value).any(|entry| entry.value.starts_with(own.serial))
    })
}

/// Returns the orders in which to try `lists`, starting with the order given.
///
/// rustls consults only the first list that has the issuer's name. If a CA has a new key under its
/// old name, the lists of each key must therefore come first in some order.
pub(super) fn orders(
    lists: &[CertificateRevocationListDer<'static>],
) -> Vec<Vec<CertificateRevocationListDer<'static>>> {
    const MAX_ORDERS: usize = 8;

    let mut orders = vec![lists.to_vec()];
    for (index, list) in lists.iter().enumerate() {
        let Some((name, key)) = signer(list) else { continue };
        let earlier = || lists[..index].iter().filter_map(|list| signer(list));
        let is_same_key = key.is_some() && earlier().any(|other| other == (name, key));
        if is_same_key || earlier().all(|(other, _)| other != name) {
            continue;
        }
        for index in 0..orders.len().min(MAX_ORDERS - orders.len()) {
            let mut order = orders[index].clone();
            order
                .sort_by_key(|it| it != list && (key.is_none() || signer(it) != Some((name, key))));
            orders.push(order);
        }
    }
    orders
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
