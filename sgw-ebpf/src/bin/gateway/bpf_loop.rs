//! Loops through the kernel's `bpf_loop`.
//!
//! The verifier follows every turn of an ordinary loop. Long ones make each start slow, and exceed
//! its limit on some kernels. The body of a `bpf_loop` is checked once or twice.

use core::ffi::c_void;

/// Calls `body` with 0, 1 and so on, `count` times or until it returns false.
///
/// Linux 6.1 checks the body as if it ran once, and removes the branches which that turn cannot
/// take. So the body must not branch on a captured variable that it changes.
#[inline(always)]
pub fn repeat<F: FnMut(u32) -> bool>(count: u32, mut body: F) {
    extern "C" fn turn<F: FnMut(u32) -> bool>(index: u32, body: &mut F) -> u64 {
        match body(index) {
            true => 0,
            false => 1,
        }
    }
    let (turn, body) = (turn::<F> as *mut c_void, (&raw mut body).cast());
    // SAFETY: the helper passes `body` to `turn`, and keeps neither.
    unsafe { aya_ebpf::helpers::bpf_loop(count, turn, body, 0) };
}
