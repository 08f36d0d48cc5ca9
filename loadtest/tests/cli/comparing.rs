//! `--compare`. The earlier runs are so fast or so slow that no machine can match them.

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::server::{Store, refusing};
use crate::{assert_says, load, load_as_text, load_with_page};

const LOAD: &str = "-n 4 -c 2 -s 1KiB";

/// With just the keys of the first release.
fn earlier(rate: f64, ms: f64, failed: u64) -> Value {
    let times =
        json!({"min": ms, "mean": ms, "p50": ms, "p90": ms, "p99": ms, "p999": ms, "max": ms});
    json!({
        "url": "http://old.test/", "load": "multipart POST, 1 file of 1 KiB, 2 connections",
        "seconds": 1.0, "interrupted": false, "succeeded": 4 - failed, "failed": failed, "aborted": 0,
        "bytes": 4096, "gib_per_second": rate / 1048576.0, "uploads_per_second": rate,
        "latency_ms": times, "reply_wait_ms": times, "failures": [], "verify": null,
        "client_cpu_seconds": 0.1, "client_threads": 2, "timeline": [],
    })
}

/// The file, and flags that compare with it.
fn against(before: impl ToString) -> (NamedTempFile, String) {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, before.to_string()).unwrap();
    let flags = format!("{LOAD} --compare {}", file.path().display());
    (file, flags)
}

#[test]
fn every_figure_is_called_better_or_worse() {
    let url = refusing(|number| number == 0);
    for (before, direction, failures, verdict) in [
        (
            earlier(1e12, 1e-6, 0),
            "worse",
            "0% 25% from 0 worse",
            "Got worse: throughput, uploads, mean, p50",
        ),
        (
            earlier(1e-6, 1e9, 2),
            "better",
            "50% 25% -50.0% better",
            "Nothing got worse.",
        ),
    ] {
        let (_file, flags) = against(&before);
        let (run, page) = load_with_page(&url, &flags, &[]);
        assert_eq!(run.json["comparison"]["same_load"], true);
        let changes = run.json["comparison"]["changes"].as_array().unwrap();
        assert_eq!(changes.len(), 9);
        assert!(
            changes
                .iter()
                .all(|change| change["direction"] == direction)
        );
        let p99 = changes
            .iter()
            .find(|change| change["metric"] == "p99")
            .unwrap();
        assert_eq!(p99["before"], before["latency_ms"]["p99"]);
        assert_eq!(p99["after"], run.json["latency_ms"]["p99"]);
        assert_eq!(page.matches(&format!("<td>{direction}</td>")).count(), 9);
        let text = load_as_text(&url, &flags, &[]).stdout;
        assert_says(&text, &format!("failures {failures} {verdict}"));
        assert!(!text.contains("loads differ"));
    }
}

#[test]
fn a_run_can_be_compared_with_its_own_json_and_another_load_is_pointed_out() {
    let url = refusing(|_| false);
    let (_file, flags) = against(load(&url, LOAD).stdout);
    for (more, is_same) in [
        ("", true),
        ("-c 1", false),
        ("-n 5", false),
        ("-s 1025", false),
        ("--no-keepalive", false),
    ] {
        let flags = format!("{flags} {more}");
        let (run, page) = load_with_page(&url, &flags, &[]);
        assert_eq!(run.code, Some(0));
        assert_eq!(run.json["comparison"]["same_load"], is_same);
        assert_eq!(run.json["comparison"]["changes"][8]["direction"], "same");
        for output in [page, load_as_text(&url, &flags, &[]).stdout] {
            assert_eq!(output.contains("The loads differ"), !is_same);
        }
    }
}

#[test]
fn loads_are_matched_by_their_settings_and_by_words_only_where_there_are_none() {
    let url = refusing(|_| false);
    let same_load = |before: &Value, more: &str| {
        let (_file, flags) = against(before);
        load(&url, &format!("{flags} {more}")).json["comparison"]["same_load"].clone()
    };
    let rate = "--rate 1234.5678901234567";
    let mut before = load(&url, &format!("{LOAD} {rate}")).json;
    (before["load"], before["load_details"]) = (json!("other"), json!("words"));
    assert_eq!(same_load(&before, rate), true);
    assert_eq!(same_load(&before, "--rate 1234.6"), false);
    assert_eq!(same_load(&earlier(1.0, 1.0, 0), "-c 1"), false);
}

#[test]
fn relative_requirements_set_the_exit_status() {
    let (sound, flawed) = (refusing(|_| false), refusing(|number| number == 0));
    let (fast, slow) = (earlier(1e12, 1e-6, 0), earlier(1e-6, 1e9, 2));
    for (url, before, requirement, code) in [
        (&sound, &slow, "p99<+10%", 0),
        (&sound, &fast, "p99<+10%", 1),
        (&sound, &slow, "throughput>-5%", 0),
        (&sound, &fast, "throughput>-5%", 1),
        (&sound, &earlier(0.0, 1e9, 4), "uploads>-5%", 1),
        (&sound, &fast, "failures<+10%", 0),
        (&flawed, &fast, "failures<+10%", 1),
        (&flawed, &slow, "failures<=-50%", 0),
        (&flawed, &slow, "failures<-50%", 1),
    ] {
        let (_file, flags) = against(before);
        let run = load(url, &format!("{flags} --require {requirement}"));
        assert_eq!(run.code, Some(code), "{requirement}: {}", run.stdout);
    }
}

#[test]
fn the_words_in_the_file_stay_text() {
    let mut before = earlier(1.0, 1.0, 0);
    before["load"] = "<script>\x1b[2J".into();
    let (_file, flags) = against(before);
    let url = refusing(|_| false);
    assert!(!load_with_page(&url, &flags, &[]).1.contains("<script"));
    assert!(!load_as_text(&url, &flags, &[]).stdout.contains('\x1b'));
}

#[test]
fn a_file_that_cannot_be_read_stops_the_run_before_it_starts() {
    let store = Store::default();
    let url = store.serve();
    load(&url, "--compare /no/such.json")
        .assert_did_not_start("--compare /no/such.json: No such file");
    for content in [
        "",
        "Uploads",
        "[]",
        "{}",
        r#"{"url": "", "load": "", "interrupted": false}"#,
    ] {
        let (_file, flags) = against(content);
        load(&url, &flags).assert_did_not_start("not the output of forebay-load --json");
    }
    assert!(store.contents().is_empty());
}

#[test]
fn a_change_within_two_percent_is_called_the_same() {
    let url = refusing(|number| number == 0);
    for (failed, direction) in [(246, "same"), (244, "worse")] {
        let mut before = earlier(1.0, 1.0, 0);
        (before["succeeded"], before["failed"]) = (json!(1000 - failed), json!(failed));
        let (_file, flags) = against(before);
        let failures = &load(&url, &flags).json["comparison"]["changes"][8];
        assert_eq!(failures["direction"], direction);
    }
}
