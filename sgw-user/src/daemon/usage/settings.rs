//! The settings of usage records.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};

use super::Format;
use crate::daemon::config::Options;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Settings {
    pub dir: PathBuf,
    pub format: Format,
    pub time_limit: Option<Duration>,
    pub volume_limit: Option<u64>,
    pub file_size: u64,
    pub file_age: Duration,
    /// How often the counters go to the standby.
    pub checkpoint: Duration,
}

impl Settings {
    /// `None` without `--usage-dir`.
    pub fn resolve(options: &Options) -> Result<Option<Self>> {
        let Some(dir) = &options.usage_dir else {
            return Ok(None);
        };
        ensure!(
            !dir.as_os_str().is_empty(),
            "usage-dir is empty; name a directory, or leave it out"
        );
        let file_size = (options.usage_file_size).map_or(16 << 20, |size| size.0 as u64);
        ensure!(
            (1..=1 << 30).contains(&file_size),
            "usage-file-size must be from 1 byte to 1GiB"
        );
        let time_limit = (options.usage_time_limit).map_or(Duration::from_mins(15), |time| time.0);
        ensure!(
            time_limit.is_zero() || time_limit >= Duration::from_secs(1),
            "usage-time-limit must be \"1s\" or more, or \"off\""
        );
        let volume_limit = (options.usage_volume_limit).map_or(1 << 30, |size| size.0 as u64);
        Ok(Some(Self {
            dir: std::path::absolute(dir).context("cannot resolve usage-dir")?,
            format: options.usage_format.unwrap_or(Format::Csv),
            time_limit: Some(time_limit).filter(|time| !time.is_zero()),
            volume_limit: Some(volume_limit).filter(|bytes| *bytes != 0),
            file_size,
            file_age: (options.usage_file_age).map_or(Duration::from_mins(5), |time| time.0),
            checkpoint: (options.usage_checkpoint).map_or(Duration::from_secs(5), |time| time.0),
        }))
    }
}
