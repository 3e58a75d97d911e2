//! Atomic operations, which `core` lacks on BPF, and cheaper accesses for where none is needed.
//!
//! On arm64 an atomic operation orders other accesses only if it returns a value.
//!
//! On the host, where these programs are only linted, `core`'s stand in.

use core::sync::atomic::AtomicU64;

pub trait Word {
    fn read(&self) -> u64;
    /// A read that keeps its place among the reads before and after it.
    fn read_in_order(&self) -> u64;
    fn write(&self, value: u64);
    /// Adds, for the one CPU that writes this word.
    fn bump(&self, amount: u64);
    fn atomic_add(&self, amount: u64);
    /// Returns the value before. A full barrier.
    fn fetch_and_add(&self, amount: u64) -> u64;
    fn atomic_or(&self, bits: u64);
    fn atomic_and(&self, bits: u64);
    /// Stores `new` if the word is `old`, and says whether it was. If so, it is a full barrier.
    fn replace(&self, old: u64, new: u64) -> bool;
}

macro_rules! locked {
    ($name:ident, $operator:literal, $host:ident) => {
        #[inline(always)]
        fn $name(&self, operand: u64) {
            #[cfg(target_arch = "bpf")]
            // SAFETY: an atomic operation on a valid, aligned word.
            unsafe {
                core::arch::asm!(
                    concat!("lock *(u64 *)({} + 0) ", $operator, " {}"),
                    in(reg) self.as_ptr(),
                    in(reg) operand,
                );
            }
            #[cfg(not(target_arch = "bpf"))]
            self.$host(operand, core::sync::atomic::Ordering::SeqCst);
        }
    };
}

impl Word for AtomicU64 {
    #[inline(always)]
    fn read(&self) -> u64 {
        // SAFETY: the word is valid and aligned, and BPF loads it in one instruction.
        unsafe { self.as_ptr().read_volatile() }
    }

    #[inline(always)]
    fn read_in_order(&self) -> u64 {
        // x86-64 reorders no reads, and the BPF of Linux 6.1 has no lighter barrier for the others.
        match cfg!(bpf_target_arch = "x86_64") {
            true => self.read(),
            false => self.fetch_and_add(0),
        }
    }

    #[inline(always)]
    fn write(&self, value: u64) {
        // SAFETY: as in `read`.
        unsafe { self.as_ptr().write_volatile(value) }
    }

    #[inline(always)]
    fn bump(&self, amount: u64) {
        self.write(self.read().wrapping_add(amount));
    }

    locked!(atomic_add, "+=", fetch_add);
    locked!(atomic_or, "|=", fetch_or);
    locked!(atomic_and, "&=", fetch_and);

    #[inline(always)]
    fn fetch_and_add(&self, mut amount: u64) -> u64 {
        #[cfg(target_arch = "bpf")]
        // SAFETY: an atomic operation on a valid, aligned word.
        unsafe {
            core::arch::asm!(
                "{1} = atomic_fetch_add((u64 *)({0} + 0), {1})",
                in(reg) self.as_ptr(),
                inout(reg) amount,
            );
        }
        #[cfg(not(target_arch = "bpf"))]
        (amount = self.fetch_add(amount, core::sync::atomic::Ordering::SeqCst));
        amount
    }

    #[cfg(target_arch = "bpf")]
    #[inline(always)]
    fn replace(&self, old: u64, new: u64) -> bool {
        let mut found = old;
        // SAFETY: an atomic operation on a valid, aligned word.
        unsafe {
            core::arch::asm!(
                "r0 = cmpxchg_64({} + 0, r0, {})",
                in(reg) self.as_ptr(),
                in(reg) new,
                inout("r0") found,
            );
        }
        found == old
    }

    #[cfg(not(target_arch = "bpf"))]
    fn replace(&self, old: u64, new: u64) -> bool {
        use core::sync::atomic::Ordering::SeqCst;
        self.compare_exchange(old, new, SeqCst, SeqCst).is_ok()
    }
}
