//! How a stored type becomes bytes, and the stored types that all others are made of.
//!
//! The bytes follow postcard's wire format: integers wider than a byte are varints, a list is its
//! length and then its items, an enum is its tag and then its fields, and a struct is its fields in
//! order.

use bytes::Buf;
use smallvec::SmallVec;

use super::layout::{Layout, Usage};

/// Why stored bytes are not a record.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("its key is of no known kind")]
    UnknownKind,
    #[error("it ends too early")]
    Truncated,
    #[error("{0} bytes follow its end")]
    TrailingBytes(usize),
    #[error("it holds an invalid {0}")]
    Invalid(&'static str),
}

/// The unread rest of a record.
pub(super) struct Reader<'a> {
    pub bytes: &'a [u8],
    /// The format version in which the record was written.
    pub version: u32,
    /// Collects the variants and fields that the record uses, if anybody asks.
    pub usage: Option<&'a mut Usage>,
}

impl Reader<'_> {
    /// Reads the field called `name`. It counts as used unless it is zero, `None` or empty.
    pub fn field<T: Format>(&mut self, name: &'static str) -> Result<T, DecodeError> {
        let before = self.bytes;
        let value = T::decode(self)?;
        if before[..before.len() - self.bytes.len()] != [0] {
            self.note(name);
        }
        Ok(value)
    }

    pub fn note(&mut self, name: &'static str) {
        if let Some(usage) = &mut self.usage {
            usage.insert(name);
        }
    }

    fn take(&mut self, length: usize) -> Result<&[u8], DecodeError> {
        self.bytes.split_off(..length).ok_or(DecodeError::Truncated)
    }
}

/// A type of the stored format.
pub(super) trait Format: Sized {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError>;
    /// Appends the value in the current version.
    fn encode(&self, out: &mut Vec<u8>);
    /// Adds this type and all that it contains to `layout`, and returns its name.
    fn describe(layout: &mut Layout) -> String;
}

/// A stored type that can hold the in-memory type `M`.
pub(super) trait Holds<M>: Format {
    /// Appends the bytes that [`Format::encode`] would. It builds no `Self`, so that a handover
    /// allocates nothing for its record.
    fn write(value: &M, out: &mut Vec<u8>);
    fn load(self) -> M;
}

macro_rules! scalars {
    ($($type:ident),*) => {$(
        impl Format for $type {
            fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                let (value, rest) = postcard::take_from_bytes(reader.bytes).map_err(|error| match error {
                    postcard::Error::DeserializeUnexpectedEnd => DecodeError::Truncated,
                    _ => DecodeError::Invalid(stringify!($type)),
                })?;
                reader.bytes = rest;
                Ok(value)
            }

            #[inline]
            fn encode(&self, out: &mut Vec<u8>) {
                postcard::to_io(self, out).expect("writing to a vector cannot fail");
            }

            fn describe(_: &mut Layout) -> String {
                stringify!($type).into()
            }
        }

        impl Holds<$type> for $type {
            #[inline]
            fn write(value: &$type, out: &mut Vec<u8>) {
                value.encode(out);
            }

            fn load(self) -> $type {
                self
            }
        }
    )*};
}

scalars!(bool, u8, u16, u32, u64);

impl<const N: usize> Format for [u8; N] {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let mut octets = [0; N];
        octets.copy_from_slice(reader.take(N)?);
        Ok(octets)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }

    fn describe(_: &mut Layout) -> String {
        format!("[u8; {N}]")
    }
}

/// A list of bytes, copied whole.
#[derive(Default)]
pub(super) struct Bytes(pub Vec<u8>);

pub(super) fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    (bytes.len() as u32).encode(out);
    out.extend_from_slice(bytes);
}

impl Format for Bytes {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let length = u32::decode(reader)?;
        Ok(Self(reader.take(length as usize)?.into()))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        write_bytes(&self.0, out);
    }

    fn describe(_: &mut Layout) -> String {
        "Bytes".into()
    }
}

impl Holds<Vec<u8>> for Bytes {
    fn write(value: &Vec<u8>, out: &mut Vec<u8>) {
        write_bytes(value, out);
    }

    fn load(self) -> Vec<u8> {
        self.0
    }
}

impl Format for String {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Self::from_utf8(Bytes::decode(reader)?.0).map_err(|_| DecodeError::Invalid("String"))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        write_bytes(self.as_bytes(), out);
    }

    fn describe(_: &mut Layout) -> String {
        "String".into()
    }
}

impl Holds<String> for String {
    fn write(value: &String, out: &mut Vec<u8>) {
        value.encode(out);
    }

    fn load(self) -> String {
        self
    }
}

/// A batch of cached responses, as the response cache keeps it in memory too. It fills its record.
///
/// ```text
/// batch  expiry:8  entries
/// entry  fingerprint key:8  fingerprint digest:4  length:2  response      (all big-endian)
/// ```
pub(super) struct ResponseBatch(pub Box<[u8]>);

impl Format for ResponseBatch {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        let batch = reader.bytes;
        reader.take(8)?;
        while !reader.bytes.is_empty() {
            reader.take(12)?;
            let length = reader.take(2)?.get_u16();
            reader.take(length.into())?;
        }
        Ok(Self(batch.into()))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn describe(_: &mut Layout) -> String {
        "ResponseBatch".into()
    }
}

impl<T: Format> Format for Option<T> {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        bool::decode(reader)?.then(|| T::decode(reader)).transpose()
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.is_some().into());
        self.iter().for_each(|value| value.encode(out));
    }

    fn describe(layout: &mut Layout) -> String {
        format!("Option<{}>", T::describe(layout))
    }
}

impl<M, T: Holds<M>> Holds<Option<M>> for Option<T> {
    fn write(value: &Option<M>, out: &mut Vec<u8>) {
        out.push(value.is_some().into());
        if let Some(value) = value {
            T::write(value, out);
        }
    }

    fn load(self) -> Option<M> {
        self.map(T::load)
    }
}

impl<M, T: Holds<M>> Holds<Box<M>> for T {
    fn write(value: &Box<M>, out: &mut Vec<u8>) {
        <T as Holds<M>>::write(value, out);
    }

    fn load(self) -> Box<M> {
        Box::new(<T as Holds<M>>::load(self))
    }
}

impl<T: Format> Format for Vec<T> {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        // Each item takes a byte or more, so a wrong length reserves little.
        let length = u32::decode(reader)? as usize;
        let mut items = Self::with_capacity(length.min(reader.bytes.len()));
        for _ in 0..length {
            items.push(T::decode(reader)?);
        }
        Ok(items)
    }

    fn encode(&self, out: &mut Vec<u8>) {
        (self.len() as u32).encode(out);
        self.iter().for_each(|item| item.encode(out));
    }

    fn describe(layout: &mut Layout) -> String {
        format!("Vec<{}>", T::describe(layout))
    }
}

pub(super) fn write_list<M, T: Holds<M>>(items: &[M], out: &mut Vec<u8>) {
    (items.len() as u32).encode(out);
    items.iter().for_each(|item| T::write(item, out));
}

impl<M, T: Holds<M>> Holds<Vec<M>> for Vec<T> {
    fn write(value: &Vec<M>, out: &mut Vec<u8>) {
        write_list::<M, T>(value, out);
    }

    fn load(self) -> Vec<M> {
        self.into_iter().map(T::load).collect()
    }
}

impl<M, T: Holds<M>, const N: usize> Holds<SmallVec<[M; N]>> for Vec<T> {
    fn write(value: &SmallVec<[M; N]>, out: &mut Vec<u8>) {
        write_list::<M, T>(value, out);
    }

    fn load(self) -> SmallVec<[M; N]> {
        self.into_iter().map(T::load).collect()
    }
}

impl<A: Format, B: Format> Format for (A, B) {
    fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
        Ok((A::decode(reader)?, B::decode(reader)?))
    }

    fn encode(&self, out: &mut Vec<u8>) {
        self.0.encode(out);
        self.1.encode(out);
    }

    fn describe(layout: &mut Layout) -> String {
        format!("({}, {})", A::describe(layout), B::describe(layout))
    }
}

impl<M, N, A: Holds<M>, B: Holds<N>> Holds<(M, N)> for (A, B) {
    fn write(value: &(M, N), out: &mut Vec<u8>) {
        A::write(&value.0, out);
        B::write(&value.1, out);
    }

    fn load(self) -> (M, N) {
        (self.0.load(), self.1.load())
    }
}
