//! The AMQP type system (AMQP 1.0, part 1).

use bytes::Bytes;

mod debug;
mod decode;
mod encode;

pub(super) use decode::Decoder;

/// Any AMQP 1.0 value. The variants are named after the standard's primitive types. `Debug` shows
/// only the beginning of a large one.
///
/// ```
/// use amqp_sasl::connection::Value;
///
/// let value = Value::List(vec![Value::Uint(7), "seven".into()]);
/// let mut bytes = bytes::BytesMut::new();
/// value.encode(&mut bytes);
/// assert_eq!(Value::decode(&bytes), Ok(value));
/// ```
#[derive(Clone, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the plain variants say it all")]
pub enum Value {
    Null,
    Boolean(bool),
    Ubyte(u8),
    Ushort(u16),
    Uint(u32),
    Ulong(u64),
    Byte(i8),
    Short(i16),
    Int(i32),
    Long(i64),
    Float(f32),
    Double(f64),
    /// IEEE 754 decimal, as it is sent.
    Decimal32([u8; 4]),
    /// IEEE 754 decimal, as it is sent.
    Decimal64([u8; 8]),
    /// IEEE 754 decimal, as it is sent.
    Decimal128([u8; 16]),
    Char(char),
    /// Milliseconds since the Unix epoch.
    Timestamp(i64),
    Uuid([u8; 16]),
    Binary(Bytes),
    String(String),
    Symbol(String),
    List(Vec<Value>),
    /// Keys and values, in the order they were sent.
    Map(Vec<(Value, Value)>),
    Array(Array),
    /// A descriptor, and the value that it describes.
    Described(Box<Value>, Box<Value>),
}

impl Value {
    /// The text of a string or a symbol.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(text) | Self::Symbol(text) => Some(text),
            _ => None,
        }
    }

    /// The format code of the type's widest encoding, which can hold any value of it.
    fn wide_code(&self) -> u8 {
        match self {
            Self::Described(..) => 0x00,
            Self::Null => 0x40,
            Self::Ubyte(_) => 0x50,
            Self::Byte(_) => 0x51,
            Self::Boolean(_) => 0x56,
            Self::Ushort(_) => 0x60,
            Self::Short(_) => 0x61,
            Self::Uint(_) => 0x70,
            Self::Int(_) => 0x71,
            Self::Float(_) => 0x72,
            Self::Char(_) => 0x73,
            Self::Decimal32(_) => 0x74,
            Self::Ulong(_) => 0x80,
            Self::Long(_) => 0x81,
            Self::Double(_) => 0x82,
            Self::Timestamp(_) => 0x83,
            Self::Decimal64(_) => 0x84,
            Self::Decimal128(_) => 0x94,
            Self::Uuid(_) => 0x98,
            Self::Binary(_) => 0xb0,
            Self::String(_) => 0xb1,
            Self::Symbol(_) => 0xb3,
            Self::List(_) => 0xd0,
            Self::Map(_) => 0xd1,
            Self::Array(_) => 0xf0,
        }
    }
}

impl From<bool> for Value {
    fn from(value: bool) -> Self {
        Self::Boolean(value)
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::String(text.into())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::String(text)
    }
}

/// An array: values of one type, which may share descriptors. An empty array from a peer keeps its
/// element type.
#[derive(Clone, PartialEq)]
pub struct Array {
    code: u8,
    descriptors: Vec<Value>,
    items: Vec<Value>,
}

impl Array {
    /// An array of `items`, or `None` if they differ in type or are described.
    pub fn new(items: Vec<Value>) -> Option<Self> {
        let code = items.first().unwrap_or(&Value::Null).wide_code();
        let uniform = code != 0 && items.iter().all(|item| item.wide_code() == code);
        uniform.then_some(Self { code, descriptors: Vec::new(), items })
    }

    /// Describes every item by `descriptor`.
    #[must_use]
    pub fn with_descriptor(mut self, descriptor: Value) -> Self {
        self.descriptors.insert(0, descriptor);
        self
    }

    /// The descriptors that the items share, outermost first.
    pub fn descriptors(&self) -> &[Value] {
        &self.descriptors
    }

    /// The items, without their descriptors.
    pub fn items(&self) -> &[Value] {
        &self.items
    }
}
