//! The macros that define a stored type, with its codec and its conversion from and to memory.

/// Defines stored structs. Fields are stored in the order given, and have the names of the
/// in-memory fields that they hold.
///
/// ```text
/// struct Bearer for session::Bearer {
///     ebi: u8,
///     #[since(2)] dscp: Option<u8>,   // in older records it is absent, and reads as its default
///     #[until(1)] tos: u8,            // only older records have it; a migration may use it
/// } unstored { buffered }             // in memory only: a restart sets it to its default
/// ```
///
/// An in-memory field that is in neither list does not compile.
macro_rules! structs {
    ($(
        $(#[doc = $doc:literal])*
        struct $name:ident for $memory:ty {$(
            $(#[doc = $field_doc:literal])*
            $(#[since($since:literal)])?
            $(#[until($until:literal)])?
            $field:ident: $type:ty
        ),* $(,)?}
        $(unstored { $($unstored:ident),* $(,)? })?
    )*) => {$(
        $(#[doc = $doc])*
        pub(in crate::stored) struct $name {$(
            $(#[doc = $field_doc])*
            $(#[allow(dead_code, reason = "only a migration may read it")] #[doc = stringify!($until)])?
            pub $field: $type,
        )*}

        // `#[cfg(false)]` leaves out the code for a field that has `#[until]`.
        impl Format for $name {
            fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                Ok(Self {$(
                    $field: $(if reader.version < $since { Default::default() } else)?
                        $(if reader.version > $until { Default::default() } else)?
                        { reader.field(concat!(stringify!($name), ".", stringify!($field)))? },
                )*})
            }

            fn encode(&self, out: &mut Vec<u8>) {
                $($(#[cfg(false)] #[until($until)])? self.$field.encode(out);)*
            }

            fn describe(layout: &mut Layout) -> String {
                let mut lines = Vec::new();
                $(if layout.is_within(&[$($since)?], &[$($until)?]) {
                    let name = concat!(stringify!($name), ".", stringify!($field));
                    lines.push(format!("{name} {}", <$type>::describe(layout)));
                })*
                layout.define(stringify!($name), lines)
            }
        }

        impl Holds<$memory> for $name {
            fn write(value: &$memory, out: &mut Vec<u8>) {
                $($(#[cfg(false)] #[until($until)])? <$type as Holds<_>>::write(&value.$field, out);)*
            }

            fn load(self) -> $memory {
                type Memory = $memory;
                Memory {
                    $($(#[cfg(false)] #[until($until)])? $field: Holds::load(self.$field),)*
                    $($($unstored: Default::default(),)*)?
                }
            }
        }
    )*};
}

/// Defines stored enums. A variant is stored as its tag, which never changes, and has the name of
/// the in-memory variant that it holds.
///
/// ```text
/// enum Access for session::Access {
///     0 => Idle,
///     1 => Via(node: AccessNode, to: Endpoint),
///     2 => Paged { round: u64, #[since(2)] priority: Option<u8> },
///     #[since(2)] 3 => Asleep,
/// }
/// ```
macro_rules! enums {
    ($(
        $(#[doc = $doc:literal])*
        enum $name:ident for $memory:ty {$(
            $(#[since($since:literal)])?
            $tag:literal => $variant:ident
            $(($($item:ident: $item_type:ty),* $(,)?))?
            $({$($(#[since($field_since:literal)])? $field:ident: $type:ty),* $(,)?})?
        ),* $(,)?}
    )*) => {$(
        $(#[doc = $doc])*
        pub(in crate::stored) enum $name {
            $($variant $(($($item_type),*))? $({$($field: $type),*})?,)*
        }

        impl Format for $name {
            fn decode(reader: &mut Reader<'_>) -> Result<Self, DecodeError> {
                match u32::decode(reader)? {
                    $($tag $(if reader.version >= $since)? => {
                        reader.note(concat!(stringify!($name), "::", stringify!($variant)));
                        Ok(Self::$variant $(($(<$item_type>::decode(reader)?),*))? $({$(
                            $field: $(if reader.version < $field_since { Default::default() } else)?
                                { Format::decode(reader)? }
                        ),*})?)
                    })*
                    _ => Err(DecodeError::Invalid(stringify!($name))),
                }
            }

            fn encode(&self, out: &mut Vec<u8>) {
                match self {$(
                    Self::$variant $(($($item),*))? $({$($field),*})? => {
                        u32::encode(&$tag, out);
                        $($($item.encode(out);)*)?
                        $($($field.encode(out);)*)?
                    }
                )*}
            }

            fn describe(layout: &mut Layout) -> String {
                let mut lines = Vec::new();
                $(if layout.is_within(&[$($since)?], &[]) {
                    let words = [
                        Some(concat!(stringify!($name), "::", stringify!($variant), " = ", $tag).into()),
                        $($(Some(<$item_type>::describe(layout)),)*)?
                        $($(layout.is_within(&[$($field_since)?], &[]).then(|| {
                            format!("{}: {}", stringify!($field), <$type>::describe(layout))
                        }),)*)?
                    ];
                    lines.push(words.into_iter().flatten().collect::<Vec<String>>().join(", "));
                })*
                layout.define(stringify!($name), lines)
            }
        }

        impl Holds<$memory> for $name {
            fn write(value: &$memory, out: &mut Vec<u8>) {
                type Memory = $memory;
                match value {$(
                    Memory::$variant $(($($item),*))? $({$($field),*})? => {
                        u32::encode(&$tag, out);
                        $($(<$item_type as Holds<_>>::write($item, out);)*)?
                        $($(<$type as Holds<_>>::write($field, out);)*)?
                    }
                )*}
            }

            fn load(self) -> $memory {
                type Memory = $memory;
                match self {$(
                    Self::$variant $(($($item),*))? $({$($field),*})? => Memory::$variant
                        $(($(Holds::load($item)),*))? $({$($field: Holds::load($field)),*})?,
                )*}
            }
        }
    )*};
}

/// Has a stored type hold an in-memory type, given the conversion each way.
macro_rules! conversions {
    ($($stored:ty, for $memory:ty: $store:expr, $load:expr;)*) => {$(
        impl Holds<$memory> for $stored {
            #[inline]
            fn write(value: &$memory, out: &mut Vec<u8>) {
                let store: fn(&$memory) -> Self = $store;
                store(value).encode(out);
            }

            fn load(self) -> $memory {
                let load: fn(Self) -> $memory = $load;
                load(self)
            }
        }
    )*};
}

pub(super) use {conversions, enums, structs};
