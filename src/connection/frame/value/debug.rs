use std::fmt::{self, Debug};

use super::{Array, Value};
use crate::text::truncated;

impl Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, value): (_, &dyn Debug) = match self {
            Self::Null => return f.write_str("Null"),
            Self::Described(descriptor, value) => {
                return write!(f, "Described({:?}, {:?})", truncated(descriptor), truncated(value));
            }
            Self::Boolean(value) => ("Boolean", value),
            Self::Ubyte(value) => ("Ubyte", value),
            Self::Ushort(value) => ("Ushort", value),
            Self::Uint(value) => ("Uint", value),
            Self::Ulong(value) => ("Ulong", value),
            Self::Byte(value) => ("Byte", value),
            Self::Short(value) => ("Short", value),
            Self::Int(value) => ("Int", value),
            Self::Long(value) => ("Long", value),
            Self::Float(value) => ("Float", value),
            Self::Double(value) => ("Double", value),
            Self::Decimal32(value) => ("Decimal32", value),
            Self::Decimal64(value) => ("Decimal64", value),
            Self::Decimal128(value) => ("Decimal128", value),
            Self::Char(value) => ("Char", value),
            Self::Timestamp(value) => ("Timestamp", value),
            Self::Uuid(value) => ("Uuid", value),
            Self::Binary(value) => ("Binary", value),
            Self::String(value) => ("String", value),
            Self::Symbol(value) => ("Symbol", value),
            Self::List(value) => ("List", value),
            Self::Map(value) => ("Map", value),
            Self::Array(value) => ("Array", value),
        };
        f.debug_tuple(name).field(&truncated(value)).finish()
    }
}

impl Debug for Array {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Array")
            .field("code", &self.code)
            .field("descriptors", &truncated(&self.descriptors))
            .field("items", &truncated(&self.items))
            .finish()
    }
}
