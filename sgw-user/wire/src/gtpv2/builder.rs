//! Writes messages.

use bytes::BufMut;

use super::{Flag, Header, Ie, IeType, Ies, Indication, MessageType, Value, message::FLAG_P};

/// Appends IEs to a message at the end of the caller's buffer. It sets the length when dropped.
///
/// The caller keeps a message within the 16 bits of its length field.
pub struct Builder<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
    /// Where the first IE is in `out`.
    ies: usize,
}

impl<'a> Builder<'a> {
    /// Starts a message with this header at the end of `out`.
    pub fn new(out: &'a mut Vec<u8>, header: Header) -> Self {
        let start = out.len();
        header.encode(out);
        let ies = out.len();
        Self { out, start, ies }
    }

    /// The type of the message.
    pub fn kind(&self) -> MessageType {
        MessageType(self.out[self.start + 1])
    }

    /// The IEs that have been written. Not for use inside a group.
    pub fn ies(&self) -> Ies<'_> {
        Ies(&self.out[self.ies..])
    }

    /// Sets an Indication flag, besides those that the message has. Not for use inside a group.
    pub fn set_flag(&mut self, flag: Flag) -> &mut Self {
        let (mut at, mut flags) = (self.ies, Indication::default());
        let mut found = None;
        for ie in self.ies().iter() {
            let end = at + 4 + ie.value.len();
            if ie.kind == IeType::INDICATION {
                (flags, found) = (ie.decode().unwrap_or_default(), Some(at..end));
                break;
            }
            at = end;
        }
        self.out.drain(found.unwrap_or(0..0));
        self.put(0, flags.with(flag, true))
    }

    /// An IE with a typed value.
    pub fn put<'v, T: Value<'v>>(&mut self, instance: u8, value: T) -> &mut Self {
        self.group(T::TYPE, instance, |ie| value.encode(ie.out))
    }

    /// An IE with a typed value, if there is one.
    pub fn put_some<'v, T: Value<'v>>(&mut self, instance: u8, value: Option<T>) -> &mut Self {
        match value {
            Some(value) => self.put(instance, value),
            None => self,
        }
    }

    /// An IE that has no typed value here.
    pub fn raw(&mut self, kind: IeType, instance: u8, value: &[u8]) -> &mut Self {
        self.group(kind, instance, |ie| ie.out.put_slice(value))
    }

    /// Relays IEs as they are.
    pub fn copy<'v>(&mut self, ies: impl IntoIterator<Item = Ie<'v>>) -> &mut Self {
        for ie in ies {
            ie.encode(self.out);
        }
        self
    }

    /// A grouped IE, which holds whatever `fill` writes.
    pub fn group(&mut self, kind: IeType, instance: u8, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let start = self.out.len();
        self.out.put_slice(&[kind.0, 0, 0, instance]);
        fill(self);
        self.set_length(start, 1);
        self
    }

    /// A Bearer Context.
    pub fn bearer(&mut self, instance: u8, fill: impl FnOnce(&mut Self)) -> &mut Self {
        self.group(IeType::BEARER_CONTEXT, instance, fill)
    }

    /// Messages and IEs both count what follows their first four octets.
    fn set_length(&mut self, start: usize, field: usize) {
        let length = u16::try_from(self.out.len() - start - 4).unwrap_or(u16::MAX);
        (&mut self.out[start + field..]).put_u16(length);
    }
}

impl Drop for Builder<'_> {
    fn drop(&mut self) {
        self.set_length(self.start, 2);
    }
}

/// Builds one message in a buffer of its own.
pub fn build(header: Header, fill: impl FnOnce(&mut Builder<'_>)) -> Vec<u8> {
    let mut out = Vec::with_capacity(256);
    fill(&mut Builder::new(&mut out, header));
    out
}

/// Puts an initial message behind the response in `datagram` (5.5.1).
pub fn piggyback(datagram: &mut Vec<u8>, initial: &[u8]) {
    if let Some(flags) = datagram.first_mut() {
        *flags |= FLAG_P;
    }
    datagram.put_slice(initial);
}
