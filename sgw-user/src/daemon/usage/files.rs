//! The files in the usage directory, and the note in the state directory of how far they go.
//!
//! Records are appended to the open file in the order of their local sequence numbers. Before that
//! file is given its final name, and so to the collector, its last number goes into the note. So a
//! start can always tell which of the stored records are written already.

use std::{
    fs::{self, DirBuilder, File},
    io::{self, BufReader, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Instant, SystemTime},
};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};
use sgw_control::usage::{Record, node_name};

use super::{Format, Settings};

const NOTE: &str = "usage.json";
/// How the name of a file begins while it is written, and once it is finished.
pub(crate) const OPEN: &str = "open_sgw-";
pub(crate) const FINISHED: &str = "sgw-";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Note {
    pub node_id: u32,
    pub dir: PathBuf,
    /// The local sequence number of the last record in a finished file.
    finished: u64,
}

impl Note {
    pub fn read(state_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&fs::read(state_dir.join(NOTE)).ok()?).ok()
    }

    fn write(&self, state_dir: &Path) -> Result<()> {
        let (path, draft) = (state_dir.join(NOTE), state_dir.join("usage.new"));
        let text = serde_json::to_string(self)?;
        let replace = || {
            let mut options = File::options();
            options.write(true).create(true).truncate(true).mode(0o600);
            let mut file = options.open(&draft)?;
            file.write_all(text.as_bytes())?;
            file.sync_data()?;
            fs::rename(&draft, &path)
        };
        // This needs no new block, so a full state directory does not hold the records up.
        let overwrite = || {
            let file = File::options().write(true).open(&path)?;
            let width = file.metadata()?.len() as usize;
            let padding = " ".repeat(width.saturating_sub(text.len()));
            file.write_all_at(format!("{text}{padding}").as_bytes(), 0)?;
            file.sync_data()
        };
        let written = replace().or_else(|error| overwrite().or(Err(error)));
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// The gateway's name in its records. A wiped state directory gives the same again, and with that
/// the open file is found.
pub(in crate::daemon) fn node_id(state_dir: &Path) -> u32 {
    Note::read(state_dir).map_or_else(
        || {
            let host = ["/etc/machine-id", "/proc/sys/kernel/hostname"].map(fs::read);
            let mut name = host.map(Result::unwrap_or_default).concat();
            let path = std::path::absolute(state_dir).unwrap_or_default();
            name.extend(path.as_os_str().as_encoded_bytes());
            crc32fast::hash(&name)
        },
        |note| note.node_id,
    )
}

struct OpenFile {
    file: File,
    path: PathBuf,
    format: Format,
    /// Up to the end of the last whole record.
    length: u64,
    opened: Instant,
}

pub(super) struct Files {
    settings: Settings,
    state_dir: PathBuf,
    node_id: u32,
    /// The note as it is on the disk.
    note: Option<Note>,
    /// What an earlier process has left open.
    left: Vec<OpenFile>,
    open: Option<OpenFile>,
    /// The local sequence number of the last record in any file, and of the last on the disk.
    pub written: u64,
    pub synced: u64,
    buffer: Vec<u8>,
}

impl Files {
    /// Finds out how far the files go. It writes nothing, so a full disk does not fail it.
    pub fn open(settings: &Settings, state_dir: &Path, node_id: u32) -> Result<Self> {
        let dir = &settings.dir;
        let access = || nix::unistd::access(dir, nix::unistd::AccessFlags::W_OK);
        if let Err(error) = make_dir(dir).and_then(|()| Ok(access()?))
            && !matches!(
                error.kind(),
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded
            )
        {
            bail!("cannot use {} for usage records: {error}", dir.display());
        }
        let note = Note::read(state_dir);
        let mut files = Self {
            settings: settings.clone(),
            state_dir: state_dir.to_owned(),
            node_id,
            written: note.as_ref().map_or(0, |note| note.finished),
            synced: 0,
            note,
            left: Vec::new(),
            open: None,
            buffer: Vec::new(),
        };
        let last_dir = files.note.as_ref().map(|note| note.dir.clone());
        for dir in last_dir.iter().filter(|last| *last != dir).chain([dir]) {
            for format in Format::ALL {
                let path = files.open_path(dir, format);
                (files.find_left(&path, format))
                    .with_context(|| format!("cannot read {}", path.display()))?;
            }
        }
        files.synced = files.written;
        Ok(files)
    }

    fn find_left(&mut self, path: &Path, format: Format) -> Result<()> {
        let file = match options().open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
            file => file?,
        };
        let mut length = 0;
        format.decode(BufReader::new(&file), |record, end| {
            if let Ok(record) = record {
                (self.written, length) = (self.written.max(record.local_sequence_number), end);
            }
            Ok(())
        })?;
        self.left.push(OpenFile {
            file,
            path: path.to_owned(),
            format,
            length,
            opened: Instant::now(),
        });
        Ok(())
    }

    fn open_path(&self, dir: &Path, format: Format) -> PathBuf {
        let (node, extension) = (node_name(self.node_id), format.extension());
        dir.join(format!("open_{node}.{extension}"))
    }

    /// Finishes the files that are due: those of an earlier process, and the open one if it is big
    /// or old enough, or `at_once`.
    pub fn rotate(&mut self, at_once: bool) -> Result<()> {
        let (size, age) = (self.settings.file_size, self.settings.file_age);
        let is_due = |it: &mut OpenFile| {
            at_once || it.length >= size || it.opened.elapsed() >= age || !it.is_in_place()
        };
        self.left.extend(self.open.take_if(is_due));
        while let Some(file) = self.left.last() {
            let failed = || format!("cannot finish {}", file.path.display());
            file.cut()
                .and_then(|()| file.file.sync_data())
                .with_context(failed)?;
            // The note names the old directory until no open file is left there.
            let dir = self.left[0].path.parent().unwrap_or(&self.settings.dir);
            let note = self.note_for(dir);
            note.write(&self.state_dir)?;
            (self.note, self.synced) = (Some(note), self.written);
            self.give_final_name(file).with_context(failed)?;
            self.left.pop();
        }
        if self
            .note
            .as_ref()
            .is_none_or(|it| it.dir != self.settings.dir)
        {
            let note = self.note_for(&self.settings.dir);
            note.write(&self.state_dir)?;
            self.note = Some(note);
        }
        Ok(())
    }

    fn note_for(&self, dir: &Path) -> Note {
        Note {
            node_id: self.node_id,
            dir: dir.to_owned(),
            finished: self.written,
        }
    }

    fn give_final_name(&self, file: &OpenFile) -> io::Result<()> {
        if !file.is_in_place() {
            return Ok(());
        } else if file.length == 0 {
            return fs::remove_file(&file.path);
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let (node, time) = (node_name(self.node_id), time.replace(['-', ':', '.'], ""));
        let (last, extension) = (self.written, file.format.extension());
        let path = (file.path).with_file_name(format!("{node}_{time}_{last:012}.{extension}"));
        if path.try_exists()? {
            return Err(ErrorKind::AlreadyExists.into());
        }
        fs::rename(&file.path, &path)?;
        path.parent().map_or(Ok(()), sync_dir)
    }

    /// Writes some of the records, until the file is full, and says how many. After an error none
    /// of them is in the file.
    pub fn append(&mut self, records: &[Record]) -> Result<usize> {
        self.rotate(false)?;
        let (dir, format) = (&self.settings.dir, self.settings.format);
        let path = self.open_path(dir, format);
        let failed = || format!("cannot write {}", path.display());
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(OpenFile::create(&path, format).with_context(failed)?),
        };
        self.buffer.clear();
        let mut count = 0;
        for record in records {
            let length = open.length + self.buffer.len() as u64;
            if length >= self.settings.file_size || self.buffer.len() >= 64 << 10 {
                break;
            }
            format.encode(record, length == 0, &mut self.buffer)?;
            count += 1;
        }
        if let Err(error) = open.file.write_all_at(&self.buffer, open.length) {
            let _ = open.cut();
            return Err(error).with_context(failed);
        }
        open.length += self.buffer.len() as u64;
        let last = records[..count].last();
        self.written = last.map_or(self.written, |it| it.local_sequence_number);
        Ok(count)
    }

    pub fn sync(&mut self) -> Result<()> {
        if let Some(open) = self.open.as_ref().filter(|_| self.synced < self.written) {
            let failed = || format!("cannot sync {}", open.path.display());
            open.file.sync_data().with_context(failed)?;
            self.synced = self.written;
        }
        Ok(())
    }
}

impl OpenFile {
    fn create(path: &Path, format: Format) -> io::Result<Self> {
        let dir = path.parent().ok_or(ErrorKind::InvalidInput)?;
        make_dir(dir)?;
        let file = options().create_new(true).open(path)?;
        // Not every file system can.
        let _ = sync_dir(dir);
        Ok(Self {
            file,
            path: path.to_owned(),
            format,
            length: 0,
            opened: Instant::now(),
        })
    }

    /// Removes whatever follows the last whole record.
    fn cut(&self) -> io::Result<()> {
        match self.file.metadata()?.len() > self.length {
            true => self.file.set_len(self.length),
            false => Ok(()),
        }
    }

    /// False if somebody has moved or deleted the file.
    fn is_in_place(&self) -> bool {
        let identity = |it: fs::Metadata| (it.dev(), it.ino());
        match (self.file.metadata(), fs::metadata(&self.path)) {
            (Ok(ours), Ok(there)) => identity(ours) == identity(there),
            (_, there) => !there.is_err_and(|error| error.kind() == ErrorKind::NotFound),
        }
    }
}

/// The files hold subscriber identities. A collector reads them as a member of their group.
fn options() -> fs::OpenOptions {
    let mut options = File::options();
    options.read(true).write(true).mode(0o640);
    options.custom_flags(libc::O_NOFOLLOW);
    options
}

fn make_dir(dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o750).create(dir)
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}
