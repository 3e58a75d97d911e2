//! Plain data in memory that the kernel shares.

use core::cell::UnsafeCell;

/// A value with one writer at a time. If it has several words a reader may see half of a write, so
/// writers pick a time when nobody reads. Every bit pattern of `T` must be valid.
#[repr(transparent)]
pub struct Volatile<T>(UnsafeCell<T>);

// SAFETY: only volatile copies of plain integers go in and out, as with the kernel's own accesses.
unsafe impl<T: Copy> Sync for Volatile<T> {}

impl<T: Copy> Volatile<T> {
    /// Reads the value.
    #[inline(always)]
    pub fn get(&self) -> T {
        // SAFETY: the cell holds a valid, aligned `T`.
        unsafe { self.0.get().read_volatile() }
    }

    /// Writes the value.
    #[inline(always)]
    pub fn set(&self, value: T) {
        // SAFETY: as in `get`.
        unsafe { self.0.get().write_volatile(value) }
    }

    /// For readers that want a few fields and not a copy of all.
    #[inline(always)]
    pub fn as_ptr(&self) -> *const T {
        self.0.get()
    }
}

impl Volatile<u64> {
    /// For a counter that has one writer.
    #[inline(always)]
    pub fn add(&self, count: u64) {
        self.set(self.get() + count);
    }
}
