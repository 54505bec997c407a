//! Revocation lists, as rustls needs them: <https://www.rfc-editor.org/rfc/rfc5280#section-5.1>

use std::{cmp::Reverse, collections::HashSet, time::Duration};

use tokio_rustls::rustls::pki_types::CertificateRevocationListDer;
use x509_cert::{
    der::{Decode, oid::db::rfc5280},
    time::Time,
};

use crate::{
    Error,
    tls::asn1::{Element, FIELD_0, INTEGER, RawCertificate, SEQUENCE, find_extension},
};

const AUTHORITY_KEY: &[u8] = rfc5280::ID_CE_AUTHORITY_KEY_IDENTIFIER.as_bytes();
const DISTRIBUTION_POINT: &[u8] = rfc5280::ID_CE_ISSUING_DISTRIBUTION_POINT.as_bytes();

/// Returns when the list was issued, as the time since 1970. Fails for a list that rustls cannot
/// use.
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

/// The set of certificates that a revocation list covers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Scope<'a> {
    issuer: &'a [u8],
    /// Tells apart several lists of one issuer, such as one for CAs and one for users.
    distribution_point: Option<&'a [u8]>,
}

/// Returns the scope of a list, and the identifier of its signing key if the list gives one.
fn scope_and_key(list: &[u8]) -> Option<(Scope<'_>, Option<&[u8]>)> {
    let fields = fields(list)?;
    let extensions = fields.iter().find(|field| field.tag == FIELD_0)?.value;
    let distribution_point = find_extension(extensions, DISTRIBUTION_POINT);
    let scope = Scope { issuer: fields.get(2)?.whole, distribution_point };
    Some((scope, find_extension(extensions, AUTHORITY_KEY).and_then(key_id)))
}

fn fields(list: &[u8]) -> Option<Vec<Element<'_>>> {
    Element::each(Element::only(list)?.value).next()?.children()
}

/// The key identifier in an `AuthorityKeyIdentifier`.
fn key_id(extension: &[u8]) -> Option<&[u8]> {
    Element::each(Element::only(extension)?.value).find(|it| it.tag == 0x80).map(|it| it.value)
}

/// Whether a list from the certificate's issuer revokes it. The lists' signatures are not checked.
pub(super) fn is_revoked(
    lists: &[CertificateRevocationListDer<'_>],
    own: &RawCertificate<'_>,
) -> bool {
    let own_key = own.extension(AUTHORITY_KEY).and_then(key_id);
    let of_issuer = lists.iter().filter(|list| {
        scope_and_key(list).is_some_and(|(scope, key)| {
            scope.issuer == own.issuer && key.zip(own_key).is_none_or(|(key, own)| key == own)
        })
    });
    of_issuer
        .filter_map(|list| fields(list)?.into_iter().skip(3).find(|it| it.tag == SEQUENCE))
        .flat_map(|entries| Element::each(entries.value))
        .any(|entry| entry.value.starts_with(own.serial))
}

/// Returns the sets of lists to try, each with one list for each scope. `lists` is newest first, and
/// the first set has the newest lists.
///
/// rustls consults only one list for a certificate, and picks it by the issuer's name. If a CA has
/// a new key under its old name, each key's list must therefore come first in at least one set.
/// Beyond `MAX_COMBINATIONS`, an older key is combined only with the newest lists of the other CAs.
pub(super) fn alternatives(
    lists: &[CertificateRevocationListDer<'static>],
) -> Vec<Vec<CertificateRevocationListDer<'static>>> {
    const MAX_COMBINATIONS: usize = 16;

    let lists: Vec<_> =
        lists.iter().filter_map(|list| Some((list, scope_and_key(list)?))).collect();
    // Each order is paired with the issuers whose older lists it has moved to the front.
    let mut orders = vec![(lists.clone(), Vec::new())];
    for (index, &(list, (Scope { issuer, .. }, key))) in lists.iter().enumerate() {
        let earlier_keys: Vec<_> = lists[..index]
            .iter()
            .filter(|(_, (it, _))| it.issuer == issuer)
            .map(|it| it.1.1)
            .collect();
        if earlier_keys.is_empty() || key.is_some() && earlier_keys.contains(&key) {
            continue;
        }
        for base in 0..if orders.len() < MAX_COMBINATIONS { orders.len() } else { 1 } {
            let (mut order, mut moved) = orders[base].clone();
            if !moved.contains(&issuer) {
                order.sort_by_key(|&(it, (_, its_key))| {
                    it != list && (key.is_none() || its_key != key)
                });
                moved.push(issuer);
                orders.push((order, moved));
            }
        }
    }
    let first_of_each_scope =
        |(order, _): (Vec<(&CertificateRevocationListDer<'static>, _)>, _)| {
            let mut scopes = HashSet::new();
            order
                .into_iter()
                .filter(|&(_, (scope, _))| scopes.insert(scope))
                .map(|(it, _)| it.clone())
                .collect()
        };
    orders.into_iter().map(first_of_each_scope).collect()
}

/// Checks that each list can be read, and sorts the lists by their date, newest first.
pub(super) fn newest_first(
    mut lists: Vec<CertificateRevocationListDer<'static>>,
) -> Result<Vec<CertificateRevocationListDer<'static>>, Error> {
    if lists.is_empty() {
        return Err(Error::invalid("revocation lists", "none were given"));
    }
    for list in &lists {
        issued(list).map_err(|why| Error::invalid("revocation list", why))?;
    }
    // Of two lists from the same second, the longer is taken for the newer.
    lists.sort_by_cached_key(|list| Reverse((issued(list), list.len())));
    Ok(lists)
}
