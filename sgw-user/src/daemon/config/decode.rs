//! From the bytes of a config file, however an editor saved them, to text.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Bytes that are not of the file's encoding become U+FFFD. That is harmless in a comment, so a
/// file in a legacy code page reads the same as long as its settings are ASCII.
pub(super) fn decode(bytes: &[u8]) -> String {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        _ => unmarked_encoding(bytes).decode(bytes).0.into_owned(),
    };
    // Concatenated files have a byte-order mark in the middle, and DOS ends a file with Ctrl-Z.
    let text = text
        .trim_end_matches(['\0', '\x1a'])
        .replace('\u{feff}', "");
    text.replace("\r\n", "\n").replace('\r', "\n")
}

/// The encoding of a file without a byte-order mark. TOML starts with an ASCII character, so the
/// zero bytes at its start tell UTF-16 from UTF-8.
fn unmarked_encoding(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    }
}

fn utf32(bytes: &[u8], number: fn([u8; 4]) -> u32) -> String {
    let character = |unit: &[u8; 4]| char::from_u32(number(*unit)).unwrap_or('\u{fffd}');
    bytes.as_chunks().0.iter().map(character).collect()
}
