//! Checked access to the frame.
//!
//! A frame may lie in several buffers, and only the first, the linear part, can be addressed. That
//! part may hold none of the headers: mlx5 leaves it empty at a jumbo MTU.

use aya_ebpf::{
    bindings::xdp_md,
    helpers::{
        bpf_xdp_adjust_head, bpf_xdp_adjust_tail, bpf_xdp_get_buff_len, bpf_xdp_load_bytes,
        bpf_xdp_store_bytes,
    },
    macros::map,
    maps::PerCpuArray,
    programs::XdpContext,
};

use crate::shape::Shape;

/// EtherTypes in network order.
pub const IPV4: u16 = 0x0800_u16.to_be();
pub const IPV6: u16 = 0x86dd_u16.to_be();
/// The most bytes that are copied at once.
pub const CHUNK: u32 = 512;
/// The most bytes that are summed or moved: enough for a jumbo frame.
pub const LONGEST: u32 = 20 * CHUNK;
/// No header starts this late in a frame.
const LAST_OFFSET: u64 = 4096;

/// Room for a chunk, with a word to spare for padding.
#[map]
static SGW_CHUNK: PerCpuArray<[u64; CHUNK as usize / 8 + 1]> = PerCpuArray::with_max_entries(1, 0);

#[derive(Clone, Copy)]
pub struct Frame(*mut xdp_md);

impl Frame {
    #[inline(always)]
    pub fn new(ctx: &XdpContext) -> Self {
        Self(ctx.ctx)
    }

    #[inline(always)]
    pub fn context(self) -> XdpContext {
        XdpContext::new(self.0)
    }

    #[inline(always)]
    pub fn ingress_ifindex(self) -> u32 {
        // SAFETY: the context is the running program's.
        unsafe { (&raw const (*self.0).ingress_ifindex).read_volatile() }
    }

    /// An integer of the linear part, or for the shape `Any` of any buffer. It is in network order.
    #[inline(always)]
    pub fn read<S: Shape, T: Copy + Default>(self, offset: u32) -> Option<T> {
        if !S::ANY {
            return Some(self.at(offset, size_of::<T>())?.get(0));
        }
        let mut value = T::default();
        // SAFETY: `value` has this size, and any bytes are an integer.
        unsafe { self.load(offset, size_of::<T>() as u32, (&raw mut value).cast()) }
            .then_some(value)
    }

    /// `length` bytes of the linear part.
    #[inline(always)]
    pub fn at(self, offset: u32, length: usize) -> Option<Bytes> {
        let offset = opaque(offset.into());
        if offset >= LAST_OFFSET {
            return None;
        }
        let start = self.context().data() + offset as usize;
        // For one byte the optimiser would compare `start`, which the verifier does not follow.
        let end = opaque((start + length) as u64) as usize;
        (end <= self.context().data_end()).then_some(Bytes(start as *mut u8))
    }

    /// The first `length` bytes of the linear part.
    #[inline(always)]
    pub fn head(self, length: usize) -> Option<Bytes> {
        let start = self.context().data();
        (start + length <= self.context().data_end()).then_some(Bytes(start as *mut u8))
    }

    /// The length of the linear part.
    #[inline(always)]
    pub fn linear_length(self) -> u32 {
        (self.context().data_end() - self.context().data()) as u32
    }

    /// The length of all buffers.
    #[inline(always)]
    pub fn length(self) -> u32 {
        // SAFETY: the context is the running program's.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    /// Copies bytes of any buffer, and says whether the frame has them.
    ///
    /// # Safety
    /// `to` must have room for `length` bytes.
    #[inline(always)]
    pub unsafe fn load(self, from: u32, length: u32, to: *mut u8) -> bool {
        // SAFETY: the helper checks the frame's bounds.
        unsafe { bpf_xdp_load_bytes(self.0, from, to.cast(), length) == 0 }
    }

    /// Copies 1 to [`CHUNK`] bytes into this CPU's buffer. Returns the copy and its length.
    #[inline(always)]
    pub fn chunk(self, from: u32, length: u32) -> Option<(*mut u8, u32)> {
        let (copy, length) = (SGW_CHUNK.get_ptr_mut(0)?.cast(), bounded(length, CHUNK));
        // SAFETY: the buffer has room for a chunk.
        unsafe { self.load(from, length, copy) }.then_some((copy, length))
    }

    /// Copies 1 to [`CHUNK`] bytes from one offset of the frame to another.
    #[inline(never)]
    pub fn copy_within(self, from: u32, to: u32, length: u32) -> bool {
        self.chunk(from, length).is_some_and(|(copy, length)| {
            // SAFETY: `copy` holds `length` bytes, and the helper checks the frame's bounds.
            unsafe { bpf_xdp_store_bytes(self.0, to, copy.cast(), length) == 0 }
        })
    }

    /// Cuts bytes off the front, or makes room there for a negative `amount`.
    #[inline(always)]
    pub fn cut_head(self, amount: i32) -> bool {
        // SAFETY: the verifier refuses any later use of `Bytes` taken before.
        amount == 0 || unsafe { bpf_xdp_adjust_head(self.0, amount) } == 0
    }

    #[inline(always)]
    pub fn cut_tail(self, amount: i32) -> bool {
        // SAFETY: as in `cut_head`.
        amount <= 0 || unsafe { bpf_xdp_adjust_tail(self.0, -amount) } == 0
    }
}

/// Bytes that lie within the frame, or a copy of such. The verifier checks every access.
#[derive(Clone, Copy)]
pub struct Bytes(pub *mut u8);

/// Accesses are volatile and claim alignment, or the compiler would split each into bytes. The
/// kernel allows unaligned packet access wherever the CPU does it well.
impl Bytes {
    #[inline(always)]
    pub fn skip(self, length: isize) -> Self {
        Self(self.0.wrapping_offset(length))
    }

    /// An integer as it lies there, in network order.
    #[inline(always)]
    pub fn get<T: Copy>(self, offset: usize) -> T {
        // SAFETY: the verifier refuses an access beyond the length that was checked.
        unsafe { self.0.add(offset).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn set<T: Copy>(self, offset: usize, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.add(offset).cast::<T>().write_volatile(value) }
    }

    #[inline(always)]
    pub fn be16(self, offset: usize) -> u32 {
        u16::from_be(self.get(offset)).into()
    }

    #[inline(always)]
    pub fn be32(self, offset: usize) -> u32 {
        u32::from_be(self.get(offset))
    }

    /// Four bytes as a term of a checksum.
    #[inline(always)]
    pub fn term(self, offset: usize) -> u64 {
        self.get::<u32>(offset).into()
    }
}

/// A `length` from 1 to `most`, which is a power of two, with those bounds known to the verifier.
#[inline(always)]
pub fn bounded(length: u32, most: u32) -> u32 {
    (opaque(length.wrapping_sub(1).into()) as u32 & (most - 1)) + 1
}

/// Hides a value from the optimiser, so that a check which only the verifier needs stays.
#[inline(always)]
fn opaque(value: u64) -> u64 {
    #[cfg(target_arch = "bpf")]
    let value = {
        let copy;
        // SAFETY: it copies a register. With no instruction at all, the line table is refused.
        unsafe {
            core::arch::asm!("{} = {}", lateout(reg) copy, in(reg) value, options(nomem, nostack))
        };
        copy
    };
    value
}
