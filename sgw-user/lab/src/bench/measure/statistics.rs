//! Summaries of samples.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The median and the range of several rounds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct MedianRange {
    pub median: f64,
    pub min: f64,
    pub max: f64,
}

impl MedianRange {
    /// A sample that is no finite number, such as a share of nothing, is left out.
    pub fn of(samples: impl IntoIterator<Item = f64>) -> Self {
        let mut sorted: Vec<_> = samples.into_iter().filter(|x| x.is_finite()).collect();
        sorted.sort_by(f64::total_cmp);
        let (Some(&min), Some(&max)) = (sorted.first(), sorted.last()) else {
            return Self::default();
        };
        let median = (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0;
        Self {
            median: rounded(median),
            min: rounded(min),
            max: rounded(max),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Latency {
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub max_ms: f64,
}

impl Latency {
    /// Percentiles by nearest rank.
    pub fn of(mut samples: Vec<Duration>) -> Option<Self> {
        samples.sort_unstable();
        let percentile = |percent: usize| {
            let rank = (samples.len() * percent).div_ceil(100);
            Some(rounded(
                samples.get(rank.checked_sub(1)?)?.as_secs_f64() * 1e3,
            ))
        };
        Some(Self {
            p50_ms: percentile(50)?,
            p99_ms: percentile(99)?,
            max_ms: percentile(100)?,
        })
    }
}

/// What a packet rate amounts to.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Volume {
    /// Of the frames, without their FCS.
    pub gbit_per_second: f64,
    pub ns_per_packet: Option<f64>,
    /// The share of the line rate of 10, 25 and 100 GbE. It is computed, and can be above 1.
    pub share_of_10gbe: f64,
    pub share_of_25gbe: f64,
    pub share_of_100gbe: f64,
}

impl Volume {
    /// The FCS, the preamble and the gap between frames.
    const WIRE_OVERHEAD: f64 = 4.0 + 8.0 + 12.0;

    pub fn of(mpps: f64, frame_bytes: f64) -> Self {
        let gbits = |bytes: f64| mpps * bytes * 8.0 / 1e3;
        let share = |line: f64| rounded(gbits(frame_bytes + Self::WIRE_OVERHEAD) / line);
        Self {
            gbit_per_second: rounded(gbits(frame_bytes)),
            ns_per_packet: (mpps > 0.0).then(|| rounded(1e3 / mpps)),
            share_of_10gbe: share(10.0),
            share_of_25gbe: share(25.0),
            share_of_100gbe: share(100.0),
        }
    }
}

/// To four decimals, which is more than any figure here is good for.
pub fn rounded(value: f64) -> f64 {
    (value * 1e4).round() / 1e4
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_lies_between_the_middle_two() {
        let range = MedianRange::of([4.0, f64::NAN, 1.0, 10.0, 2.0]);
        assert_eq!((range.min, range.median, range.max), (1.0, 3.0, 10.0));
    }

    #[test]
    fn percentiles_go_by_nearest_rank() {
        let latency = Latency::of((1..=200).rev().map(Duration::from_millis).collect()).unwrap();
        assert_eq!(
            (latency.p50_ms, latency.p99_ms, latency.max_ms),
            (100.0, 198.0, 200.0)
        );
        assert_eq!(Latency::of(Vec::new()), None);
    }

    #[test]
    fn the_smallest_frames_fill_10gbe_at_14_88_mpps() {
        assert_eq!(Volume::of(14.881, 60.0).share_of_10gbe, 1.0);
    }
}
