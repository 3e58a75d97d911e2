//! Finds a field of a kernel structure in the kernel's BTF (`Documentation/bpf/btf.rst`).
//!
//! Rust programs have no CO-RE relocations, so the loader passes the offset in as a constant.

const MAGIC: u16 = 0xeb9f;
const KIND_STRUCT: u32 = 4;

/// The offset of `field` in `struct name` of the running kernel, in bytes.
pub fn kernel_offset(name: &str, field: &str) -> Option<u64> {
    offset(&std::fs::read("/sys/kernel/btf/vmlinux").ok()?, name, field)
}

fn offset(btf: &[u8], name: &str, field: &str) -> Option<u64> {
    let word = |at: usize| Some(u32::from_ne_bytes(*btf.get(at..)?.first_chunk()?));
    let size = |at: usize| word(at).map(|word| word as usize);
    if !btf.starts_with(&MAGIC.to_ne_bytes()) {
        return None;
    }
    let (types, strings) = (size(4)? + size(8)?, size(4)? + size(16)?);
    let is_named = |at: usize, name: &str| {
        let text = size(at).and_then(|offset| btf.get(strings + offset..));
        text.and_then(|text| text.strip_prefix(name.as_bytes())?.first()) == Some(&0)
    };
    let (mut at, end) = (types, types + size(12)?);
    while at < end {
        let info = word(at + 4)?;
        let (kind, count) = (info >> 24 & 0x1f, info as usize & 0xffff);
        if kind == KIND_STRUCT && is_named(at, name) {
            let mut members = (0..count).map(|i| at + 12 + 12 * i);
            let member = members.find(|member| is_named(*member, field))?;
            return Some(u64::from(word(member + 8)? & 0x00ff_ffff) / 8);
        }
        at += 12 + trailing_bytes(kind, count)?;
    }
    None
}

/// What follows the common part of a type. `None` for a kind that is newer than this code.
fn trailing_bytes(kind: u32, count: usize) -> Option<usize> {
    Some(match kind {
        // Pointers, forward declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Integers, variables and declaration tags.
        1 | 14 | 17 => 4,
        // Arrays.
        3 => 12,
        // Enumerations and function prototypes.
        6 | 13 => 8 * count,
        // Structures, unions, data sections and 64-bit enumerations.
        4 | 5 | 15 | 19 => 12 * count,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::offset;

    #[test]
    fn a_field_is_found_behind_other_types_and_not_in_a_truncated_file() {
        let types: &[u32] = &[
            0,
            1 << 24,
            4,
            32, // int
            1,
            4 << 24 | 1,
            4,
            10,
            1,
            0, // struct devs { idx }
            6,
            4 << 24 | 2,
            16,
            1,
            1,
            0,
            10,
            1,
            96, // struct dev { devs, idx }
        ];
        let (length, strings) = (4 * types.len() as u32, b"\0devs\0dev\0idx\0");
        let header = [0x0001_eb9f, 24, 0, length, length, strings.len() as u32];
        let words = header.iter().chain(types).flat_map(|it| it.to_ne_bytes());
        let btf: Vec<_> = words.chain(*strings).collect();
        assert_eq!(offset(&btf, "dev", "idx"), Some(12));
        assert_eq!(offset(&btf, "dev", "id"), None);
        assert!((0..btf.len()).all(|end| offset(&btf[..end], "dev", "idx").is_none()));
    }
}
