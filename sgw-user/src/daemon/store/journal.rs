//! One journal file, open for appending.

use std::{
    fs::{File, Permissions},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt},
    path::Path,
    time::{Duration, Instant},
};

use nix::fcntl::{FallocateFlags, fallocate};

use super::format::{HEADER_LENGTH, Header};

/// The files hold subscriber identities, so they are their owner's alone.
const PRIVATE: u32 = 0o600;
/// Space allocated beyond the end of the file, so that writes go on for a while on a full disk.
const RESERVE: u64 = 2 << 20;
const SMALLEST_RESERVE: u64 = 64 << 10;
/// How often, at most, the header's `whole_until` is updated.
const MARK_INTERVAL: Duration = Duration::from_millis(1);

pub(super) struct Journal {
    file: File,
    header: Header,
    next_mark: Instant,
    length: u64,
    /// The length at which more space is allocated.
    reserve_at: u64,
}

pub(super) fn open_private(path: &Path, create: bool) -> io::Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create_new(create);
    let private = options.mode(PRIVATE).custom_flags(libc::O_NOFOLLOW);
    private.open(path)
}

impl Journal {
    pub fn create(path: &Path, header: Header) -> io::Result<Self> {
        let file = open_private(path, true)?;
        file.write_all_at(&header.encode(), 0)?;
        Self::resume(file, header, HEADER_LENGTH as u64)
    }

    /// Appends from `length` on, and truncates what follows.
    pub fn resume(file: File, header: Header, length: u64) -> io::Result<Self> {
        // A file restored from a backup may have lost its mode.
        let _ = file.set_permissions(Permissions::from_mode(PRIVATE));
        if file.metadata()?.len() > length {
            file.set_len(length)?;
        }
        Ok(Self {
            file,
            header,
            next_mark: Instant::now(),
            length,
            reserve_at: 0,
        })
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// After a failure the same bytes may be tried again, but no others.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, self.length)?;
        let now = Instant::now();
        if now >= self.next_mark {
            self.next_mark = now + MARK_INTERVAL;
            self.header.whole_until = self.length;
            self.file.write_all_at(&self.header.encode(), 0)?;
        }
        self.length += bytes.len() as u64;
        if self.length >= self.reserve_at {
            self.reserve();
        }
        Ok(())
    }

    fn reserve(&mut self) {
        let claim = |bytes: &u64| {
            let keep_size = FallocateFlags::FALLOC_FL_KEEP_SIZE;
            fallocate(&self.file, keep_size, self.length as _, *bytes as _).is_ok()
        };
        let claimed = [RESERVE, SMALLEST_RESERVE].into_iter().find(claim);
        self.reserve_at = self.length + claimed.unwrap_or(SMALLEST_RESERVE) / 2;
    }

    /// Syncs the frames, and then writes and syncs a header that says whether the journal is closed.
    pub fn stamp(&mut self, closed: bool) -> io::Result<()> {
        self.header.closed_at = if closed { self.length } else { 0 };
        self.file.sync_data()?;
        self.file.write_all_at(&self.header.encode(), 0)?;
        self.file.sync_data()
    }
}
