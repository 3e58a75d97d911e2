//! Where a gateway's settings come from: a file, and the flags that win over it.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::{ArgMatches, FromArgMatches, parser::ValueSource};

use super::{ConfigFile, Options};

pub(crate) struct Source {
    pub path: Option<PathBuf>,
    /// As they were given, so that they can be laid over the file each time that it is read.
    pub flags: ArgMatches,
}

impl Source {
    /// Without a file, this is an empty one.
    pub fn file(&self) -> Result<ConfigFile> {
        match &self.path {
            Some(path) => ConfigFile::read(path),
            None => ConfigFile::parse("", b""),
        }
    }

    pub fn with_flags(&self, mut options: Options) -> Result<Options> {
        let verbose_in_file = options.verbose;
        options.update_from_arg_matches(&self.flags)?;
        // clap gives a counted flag such as -v a value even when it is absent.
        if !self.has_flag("verbose") {
            options.verbose = verbose_in_file;
        }
        Ok(options)
    }

    /// Whether the flag of this key was given.
    pub fn has_flag(&self, key: &str) -> bool {
        let id = key.replace('-', "_");
        self.flags.ids().any(|given| *given == id)
            && self.flags.value_source(&id) == Some(ValueSource::CommandLine)
    }
}

impl Options {
    pub fn require_addresses(&self) -> Result<()> {
        let missing = self.missing();
        ensure!(
            missing.is_empty(),
            "the gateway needs its addresses: give --{} IP, or set the same in a file for \
             --config. They may all be one address",
            missing.join(" IP, --")
        );
        Ok(())
    }
}
