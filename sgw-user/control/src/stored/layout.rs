//! The stored format as text, so that tests can tell when it changes and what a fixture covers.

use std::collections::{BTreeMap, BTreeSet};

use super::{DecodeError, record};

/// Names of record kinds, variants and fields, each as a line of [`layout`] begins.
pub type Usage = BTreeSet<&'static str>;

/// The types of one format version, each with a line for every field or variant.
pub(super) struct Layout {
    version: u32,
    types: BTreeMap<&'static str, Vec<String>>,
}

impl Layout {
    /// Whether this version has an item with these bounds, of which either may be absent.
    pub fn is_within(&self, since: &[u32], until: &[u32]) -> bool {
        since.iter().all(|&first| first <= self.version)
            && until.iter().all(|&last| self.version <= last)
    }

    pub fn define(&mut self, name: &'static str, lines: Vec<String>) -> String {
        self.types.insert(name, lines);
        name.into()
    }
}

/// Describes format `version`: a line for each record kind, variant and field, in stored order.
pub fn layout(version: u32) -> String {
    let types = BTreeMap::new();
    let mut layout = Layout { version, types };
    record::describe(&mut layout);
    let types = layout.types.values().map(|lines| lines.join("\n") + "\n");
    types.collect::<Vec<_>>().join("\n")
}

/// What a record of format `version` uses: its kind, its variants, and its fields that are not
/// zero, `None` or empty.
pub fn usage(version: u32, key: u64, bytes: &[u8]) -> Result<Usage, DecodeError> {
    let mut usage = Usage::new();
    record::decode(version, key, bytes, Some(&mut usage))?;
    Ok(usage)
}
