use std::{fs, io::Write, path::PathBuf, time::Duration};

use sgw_control::usage::{Cause, Record};
use tempfile::TempDir;

use super::{FINISHED, Format, OPEN, Settings, files::Files};

fn record(number: u64, apn: &str) -> Record {
    Record {
        node_id: "sgw-00000007".into(),
        local_sequence_number: number,
        imsi: Some("001010000000001".into()),
        msisdn: None,
        mei: None,
        apn: apn.into(),
        pdn_type: "ipv4".into(),
        ue_address: Some([10, 45, 0, 2].into()),
        ue_ipv6_prefix: None,
        ebi: 5,
        qci: 9,
        arp_priority: 9,
        charging_id: None,
        sgw_teid: 1,
        serving_node: None,
        serving_node_type: None,
        serving_network: None,
        pgw: None,
        location: None,
        rat: "eutran".into(),
        opening_time: "2026-01-31T00:00:00.000Z".into(),
        closing_time: "2026-01-31T00:00:01.000Z".into(),
        duration: 1.0,
        sequence_number: 1,
        closing_cause: Cause::NormalRelease,
        uplink_bytes: 100,
        downlink_bytes: 200,
        uplink_packets: 1,
        downlink_packets: 2,
    }
}

struct Site {
    state: TempDir,
    settings: Settings,
}

impl Site {
    fn new(format: Format) -> Self {
        let state = TempDir::new().unwrap();
        let settings = Settings {
            dir: state.path().join("usage"),
            format,
            time_limit: None,
            volume_limit: None,
            file_size: 1 << 20,
            file_age: Duration::from_hours(1),
            checkpoint: Duration::from_secs(5),
        };
        Self { state, settings }
    }

    fn open(&self) -> Files {
        Files::open(&self.settings, self.state.path(), 7).unwrap()
    }

    fn named(&self, prefix: &str) -> Vec<PathBuf> {
        let entries = fs::read_dir(&self.settings.dir).unwrap().flatten();
        let named = entries.filter(|it| it.file_name().to_string_lossy().starts_with(prefix));
        let mut paths: Vec<_> = named.map(|it| it.path()).collect();
        paths.sort();
        paths
    }

    /// The local sequence numbers in each finished file.
    fn finished(&self) -> Vec<Vec<u64>> {
        let numbers = |path: PathBuf| {
            let (bytes, mut numbers) = (fs::read(&path).unwrap(), Vec::new());
            assert_eq!(bytes.last(), Some(&b'\n'));
            let decoded = Format::of(&path).unwrap().decode(&bytes[..], |it, _| {
                numbers.push(it?.local_sequence_number);
                Ok(())
            });
            decoded.map(|()| numbers).unwrap()
        };
        self.named(FINISHED).into_iter().map(numbers).collect()
    }
}

fn write(files: &mut Files, numbers: impl IntoIterator<Item = u64>) {
    let records: Vec<_> = numbers.into_iter().map(|it| record(it, "a,b")).collect();
    let mut rest = &records[..];
    while !rest.is_empty() {
        rest = &rest[files.append(rest).unwrap()..];
    }
}

#[test]
fn a_start_finds_the_last_whole_record_wherever_a_crash_cut_the_file() {
    for format in Format::ALL {
        let site = Site::new(format);
        write(&mut site.open(), 1..=2);
        let path = site.named(OPEN).remove(0);
        let whole = fs::read(&path).unwrap();
        let names = usize::from(format == Format::Csv);
        for length in 0..=whole.len() {
            fs::write(&path, &whole[..length]).unwrap();
            let lines = whole[..length].iter().filter(|it| **it == b'\n').count();
            assert_eq!(site.open().written, lines.saturating_sub(names) as u64);
        }
        // After a power loss, anything may follow.
        let mut file = fs::File::options().append(true).open(&path).unwrap();
        file.write_all(b"\0\0\"\0\n\xff\0").unwrap();
        let mut files = site.open();
        write(&mut files, [3]);
        files.rotate(true).unwrap();
        assert_eq!(site.finished(), [vec![1, 2], vec![3]]);
    }
}

#[test]
fn files_are_finished_by_size_and_age_and_may_then_be_taken_away() {
    let mut site = Site::new(Format::Jsonl);
    site.settings.file_size = 1000;
    let mut files = site.open();
    write(&mut files, 1..=5);
    assert_eq!(site.finished(), [[1, 2], [3, 4]]);
    assert_eq!(site.named(OPEN).len(), 1);

    site.settings.file_age = Duration::ZERO;
    let mut files = site.open();
    write(&mut files, [6]);
    files.rotate(false).unwrap();
    assert_eq!(site.finished()[2..], [[5], [6]]);
    fs::remove_dir_all(&site.settings.dir).unwrap();
    assert_eq!(site.open().written, 6);
}

#[test]
fn the_open_file_is_finished_after_a_change_of_directory_and_format() {
    let mut site = Site::new(Format::Csv);
    write(&mut site.open(), 1..=3);
    let old = site.settings.clone();
    (site.settings.dir, site.settings.format) = (site.state.path().join("new"), Format::Jsonl);
    let mut files = site.open();
    assert_eq!(files.written, 3);
    write(&mut files, [4]);
    assert_eq!(site.open().written, 4);
    site.settings = old;
    assert_eq!(site.finished(), [[1, 2, 3]]);
}

#[test]
fn records_do_not_follow_an_open_file_that_is_deleted() {
    let site = Site::new(Format::Csv);
    let mut files = site.open();
    write(&mut files, [1]);
    fs::remove_dir_all(&site.settings.dir).unwrap();
    write(&mut files, [2]);
    files.rotate(true).unwrap();
    assert_eq!(site.finished(), [[2]]);
}

#[test]
fn files_are_finished_while_the_state_directory_takes_no_new_file() {
    let site = Site::new(Format::Csv);
    let mut files = site.open();
    write(&mut files, [1]);
    fs::create_dir(site.state.path().join("usage.new")).unwrap();
    files.rotate(true).unwrap();
    assert_eq!(site.finished(), [[1]]);
    assert_eq!(site.open().written, 1);
}

#[test]
fn no_apn_is_a_formula_in_a_spreadsheet() {
    for (apn, cell) in [
        ("internet", "internet"),
        ("=1+1", "'=1+1"),
        ("+a", "'+a"),
        ("-a", "'-a"),
        ("@SUM(A1)", "'@SUM(A1)"),
        (" =a", "' =a"),
        ("a,=b", "a,=b"),
        ("a;=b", "a\\x3b=b"),
    ] {
        let mut bytes = Vec::new();
        (Format::Csv.encode(&record(1, apn), true, &mut bytes)).unwrap();
        let mut reader = csv::Reader::from_reader(&bytes[..]);
        let column = reader.headers().unwrap().iter().position(|it| it == "apn");
        let row = reader.records().next().unwrap().unwrap();
        assert_eq!(&row[column.unwrap()], cell);
    }
}

#[test]
fn the_manual_describes_every_field() {
    const MANUAL: &str = include_str!("../../../../docs/usage.md");
    let fields = serde_json::to_value(record(1, "a")).unwrap();
    for name in fields.as_object().unwrap().keys() {
        assert!(MANUAL.contains(&format!("`{name}`")), "{name}");
    }
}
