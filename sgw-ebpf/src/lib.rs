//! What the BPF objects in `src/bin` share.
//!
//! They build for the host too, as programs that do nothing, so that clippy sees them.

#![no_std]
#![warn(missing_docs)]

/// Declares what every BPF object needs: a licence and a panic handler.
#[macro_export]
macro_rules! object {
    () => {
        #[unsafe(link_section = "license")]
        #[unsafe(no_mangle)]
        static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

        /// Never reached: the verifier refuses a program that could get here.
        #[cfg(target_arch = "bpf")]
        #[panic_handler]
        fn panic(_: &core::panic::PanicInfo) -> ! {
            loop {}
        }

        #[cfg(not(target_arch = "bpf"))]
        fn main() {}
    };
}
