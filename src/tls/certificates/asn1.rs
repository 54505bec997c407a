//! Looks at the outline of DER, and so passes certificates that a strict parser would not.

use x509_cert::der::{Decode, Header, Reader, SliceReader};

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
    /// With the tag and the length.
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

    /// The one element that fills `der`.
    pub(super) fn only(mut der: &'a [u8]) -> Option<Self> {
        Self::take(&mut der).filter(|_| der.is_empty())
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
pub(super) struct Outline<'a> {
    pub(super) issuer: &'a [u8],
    pub(super) validity: &'a [u8],
    pub(super) subject: &'a [u8],
    pub(super) public_key: &'a [u8],
}

impl<'a> Outline<'a> {
    pub(super) fn of(certificate: &'a [u8]) -> Option<Self> {
        let mut fields = Element::only(certificate)?.children()?.first()?.children()?;
        fields.retain(|field| field.tag != FIELD_0);
        let [serial, _algorithm, issuer, validity, subject, public_key, ..] = fields[..] else {
            return None;
        };
        (serial.tag == INTEGER && validity.tag == SEQUENCE).then_some(Self {
            issuer: issuer.whole,
            validity: validity.whole,
            subject: subject.whole,
            public_key: public_key.whole,
        })
    }
}
