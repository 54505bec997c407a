//! A lenient DER reader. It checks only tags and lengths, so it accepts certificates that a strict
//! parser would refuse.

use tokio_rustls::rustls::pki_types::UnixTime;
use x509_cert::{
    der::{Decode, Header, Reader, SliceReader},
    time::{Time, Validity},
};

pub(super) const INTEGER: u8 = 0x02;
pub(super) const BITS: u8 = 0x03;
pub(super) const OCTETS: u8 = 0x04;
pub(super) const OID: u8 = 0x06;
pub(super) const SEQUENCE: u8 = 0x30;
/// The constructed tag `[0]`.
pub(super) const FIELD_0: u8 = 0xa0;

#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    pub(super) tag: u8,
    /// The whole element, including its tag and length.
    pub(super) whole: &'a [u8],
    pub(super) value: &'a [u8],
}

impl<'a> Element<'a> {
    /// Takes the first element off `input`.
    pub(super) fn take(input: &mut &'a [u8]) -> Option<Self> {
        let mut reader = SliceReader::new(input).ok()?;
        let header = Header::decode(&mut reader).ok()?;
        let value = reader.read_slice(header.length()).ok()?;
        let whole = input.split_off(..usize::try_from(reader.position()).ok()?)?;
        Some(Self { tag: *whole.first()?, whole, value })
    }

    /// Parses `der` as exactly one element.
    pub(super) fn only(mut der: &'a [u8]) -> Option<Self> {
        Self::take(&mut der).filter(|_| der.is_empty())
    }

    /// Returns the elements in `der`, and stops at the first malformed one.
    pub(super) fn each(mut der: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || Self::take(&mut der))
    }

    pub(super) fn children(self) -> Option<Vec<Self>> {
        let (mut rest, mut children) = (self.value, Vec::new());
        while !rest.is_empty() {
            children.push(Self::take(&mut rest)?);
        }
        Some(children)
    }
}

/// The fields of a certificate of any version (RFC 5280, section 4.1), each in DER.
pub(super) struct RawCertificate<'a> {
    pub(super) serial: &'a [u8],
    pub(super) issuer: &'a [u8],
    pub(super) validity: &'a [u8],
    pub(super) subject: &'a [u8],
    pub(super) public_key: &'a [u8],
    /// The optional fields, the last of which holds the extensions.
    rest: &'a [u8],
}

impl<'a> RawCertificate<'a> {
    pub(super) fn of(certificate: &'a [u8]) -> Option<Self> {
        let mut fields = Element::take(&mut Element::only(certificate)?.value)?.value;
        let mut next = || Element::take(&mut fields);
        let mut serial = next()?;
        if serial.tag == FIELD_0 {
            serial = next()?;
        }
        let [_algorithm, issuer, validity, subject, public_key] =
            [next()?, next()?, next()?, next()?, next()?];
        (serial.tag == INTEGER && validity.tag == SEQUENCE).then_some(Self {
            serial: serial.whole,
            issuer: issuer.whole,
            validity: validity.whole,
            subject: subject.whole,
            public_key: public_key.whole,
            rest: fields,
        })
    }

    /// The value of the extension with this identifier.
    pub(super) fn extension(&self, oid: &[u8]) -> Option<&'a [u8]> {
        const EXTENSIONS: u8 = 0xa3;

        let field = Element::each(self.rest).find(|field| field.tag == EXTENSIONS)?;
        find_extension(field.value, oid)
    }

    /// Returns the certificate's `notBefore` and `notAfter`.
    pub(super) fn dates(&self) -> Option<(UnixTime, UnixTime)> {
        let validity: Validity = Validity::from_der(self.validity).ok()?;
        let time = |time: Time| UnixTime::since_unix_epoch(time.to_unix_duration());
        Some((time(validity.not_before), time(validity.not_after)))
    }
}

/// The value of the extension `oid` in the `Extensions` of a certificate or a revocation list.
pub(super) fn find_extension<'a>(extensions: &'a [u8], oid: &[u8]) -> Option<&'a [u8]> {
    Element::each(Element::only(extensions)?.value).find_map(|extension| {
        let mut parts = Element::each(extension.value);
        (parts.next()?.value == oid).then_some(parts.last()?.value)
    })
}
