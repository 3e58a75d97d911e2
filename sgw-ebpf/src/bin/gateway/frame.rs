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
use sgw_common::Hop;

/// EtherTypes in network order.
pub const IPV4: u16 = 0x0800_u16.to_be();
pub const IPV6: u16 = 0x86dd_u16.to_be();

/// No header starts this late in a frame.
const LAST_OFFSET: usize = 4096;
/// The most that [`Frame::read`] is asked for.
const LONGEST_HEADER: usize = 40;

/// Copies of the headers that lie outside the linear part, each at its offset in the frame.
#[map]
static SGW_HEADERS: PerCpuArray<[u8; LAST_OFFSET + LONGEST_HEADER]> =
    PerCpuArray::with_max_entries(1, 0);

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

    /// `N` bytes of any buffer, to be read only: they may be a copy.
    #[inline(always)]
    pub fn read<const N: usize>(self, offset: u32) -> Option<Bytes<N>> {
        const { assert!(N <= LONGEST_HEADER) };
        self.at(offset).or_else(|| {
            let copy = self.copy_header(offset, N as u32);
            (!copy.is_null()).then_some(Bytes(copy))
        })
    }

    /// Null if the frame ends before the header does.
    #[inline(never)]
    fn copy_header(self, offset: u32, length: u32) -> *mut u8 {
        let offset = opaque(offset.into()) as usize;
        let Some(copies) = SGW_HEADERS.get_ptr_mut(0).filter(|_| offset < LAST_OFFSET) else {
            return core::ptr::null_mut();
        };
        let copy = copies.cast::<u8>().wrapping_add(offset);
        // SAFETY: the entry has room for any header at this offset, and the helper checks the
        // frame's bounds.
        match unsafe { bpf_xdp_load_bytes(self.0, offset as u32, copy.cast(), length) } {
            0 => copy,
            _ => core::ptr::null_mut(),
        }
    }

    /// `N` bytes of the linear part.
    #[inline(always)]
    pub fn at<const N: usize>(self, offset: u32) -> Option<Bytes<N>> {
        let offset = opaque(offset.into());
        if offset >= LAST_OFFSET as u64 {
            return None;
        }
        let start = self.context().data() + offset as usize;
        // For one byte the optimiser would compare `start`, which the verifier does not follow.
        self.checked(start, opaque((start + N) as u64) as usize)
    }

    /// The first `N` bytes of the linear part.
    #[inline(always)]
    pub fn head<const N: usize>(self) -> Option<Bytes<N>> {
        let start = self.context().data();
        self.checked(start, start + N)
    }

    #[inline(always)]
    fn checked<const N: usize>(self, start: usize, end: usize) -> Option<Bytes<N>> {
        (end <= self.context().data_end()).then_some(Bytes(start as *mut u8))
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

    /// Fills the first `length` bytes of `to`, from 1 to `N`, which is a power of two. Returns
    /// `length` with those bounds known to the verifier.
    #[inline(always)]
    pub fn load<const N: usize>(self, from: u32, length: u32, to: &mut [u8; N]) -> Option<usize> {
        let length = (opaque(length.wrapping_sub(1).into()) as usize & (N - 1)) + 1;
        // SAFETY: `to` has room for `length` bytes, and the helper checks the frame's bounds.
        let error =
            unsafe { bpf_xdp_load_bytes(self.0, from, to.as_mut_ptr().cast(), length as u32) };
        (error == 0).then_some(length)
    }

    /// Copies 1 to `N` bytes from one offset of the frame to another, by way of `buffer`.
    #[inline(always)]
    pub fn copy_within<const N: usize>(
        self,
        from: u32,
        to: u32,
        length: u32,
        buffer: &mut [u8; N],
    ) -> bool {
        self.load(from, length, buffer).is_some_and(|length| {
            // SAFETY: `buffer` holds `length` bytes, and the helper checks the frame's bounds.
            unsafe {
                bpf_xdp_store_bytes(self.0, to, buffer.as_mut_ptr().cast(), length as u32) == 0
            }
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

/// `N` bytes that lie within the frame, or a copy of such.
pub struct Bytes<const N: usize>(*mut u8);

/// Accesses are volatile and claim alignment, or the compiler would split each into bytes. The
/// kernel allows unaligned packet access wherever the CPU does it well.
impl<const N: usize> Bytes<N> {
    /// An integer as it lies there, in network order.
    #[inline(always)]
    pub fn get<T: Copy>(&self, offset: usize) -> T {
        // SAFETY: offsets are constants within `N`, and the verifier checks each.
        unsafe { self.0.add(offset).cast::<T>().read_volatile() }
    }

    #[inline(always)]
    pub fn set<T: Copy>(&self, offset: usize, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.add(offset).cast::<T>().write_volatile(value) }
    }

    #[inline(always)]
    pub fn be16(&self, offset: usize) -> u32 {
        u16::from_be(self.get(offset)).into()
    }

    #[inline(always)]
    pub fn be32(&self, offset: usize) -> u32 {
        u32::from_be(self.get(offset))
    }

    /// Four bytes as a term of a checksum.
    #[inline(always)]
    pub fn term(&self, offset: usize) -> u64 {
        self.get::<u32>(offset).into()
    }

    #[inline(always)]
    pub fn set_macs(&self, hop: &Hop) {
        // SAFETY: the twelve bytes are the start of a `Hop`, which is aligned to eight.
        let first = unsafe { hop.macs.as_ptr().cast::<u64>().read_volatile() };
        self.set(0, first);
        self.set(8, hop.macs[2]);
    }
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
