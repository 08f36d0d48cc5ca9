//! `--require`, and the exit status. Bounds on time are so wide that no machine can cross them.

use serde_json::json;

use crate::server::{Store, refusing, serve};
use crate::{assert_says, load, load_as_text, load_with, load_with_page};

#[test]
fn each_metric_is_met_or_missed_by_its_own_figure() {
    let url = refusing(|_| false);
    for (met, missed, key, scale) in [
        ("p50<1h", "p50<1ns", "/latency_ms/p50", 1.0),
        ("p99 <= 1.5h", "p99<=1ns", "/latency_ms/p99", 1.0),
        ("p99.9<1h", "p999<1ns", "/latency_ms/p999", 1.0),
        ("p95<1h", "p95<1ns", "/latency_ms/max", 1.0),
        ("mean<1h", "mean<1ns", "/latency_ms/mean", 1.0),
        ("max<1h", "max<1ns", "/latency_ms/max", 1.0),
        (
            "throughput>1B/s",
            "throughput>=1PiB",
            "/gib_per_second",
            f64::from(1 << 30),
        ),
        (
            "uploads>0.001/s",
            "uploads>1e9/s",
            "/uploads_per_second",
            1.0,
        ),
    ] {
        load_with(&url, "-n 4 -s 1KB --require", &[met]).assert_succeeded(4);
        let run = load_with(&url, "-n 4 -s 1KB --require", &[met, "--require", missed]);
        assert_eq!(
            (run.code, &run.json["passed"]),
            (Some(1), &json!(false)),
            "{missed}"
        );
        let findings = &run.json["requirements"];
        assert_eq!([&findings[0]["met"], &findings[1]["met"]], [true, false]);
        let figure = run.json.pointer(key).unwrap().as_f64().unwrap() * scale;
        assert!(
            (findings[1]["measured"].as_f64().unwrap() / figure - 1.0).abs() < 1e-9,
            "{missed}"
        );
    }
}

#[test]
fn only_a_requirement_on_failures_allows_any() {
    let url = refusing(|number| number < 2);
    for (requirement, code) in [
        ("failures<3", 0),
        ("failures<=2", 0),
        ("failures<2", 1),
        ("failures<=0", 1),
        ("failures<=25%", 0),
        ("failures<25%", 1),
        ("p99<1h", 1),
    ] {
        let run = load_with(&url, "-n 8 -s 1 --require", &[requirement]);
        assert_eq!(
            (run.code, &run.json["failed"]),
            (Some(code), &json!(2)),
            "{requirement}"
        );
    }
    let run = load_as_text(&url, "-n 8 -s 1 --require p99<1h", &[]);
    assert_says(&run.stdout, "2 uploads failed, which fails the run");
}

#[test]
fn the_text_and_the_page_say_met_or_missed_with_the_value() {
    let url = refusing(|number| number < 2);
    let flags = "-n 8 -s 1 --require failures<3 --require failures<1%";
    assert_says(
        &load_as_text(&url, flags, &[]).stdout,
        "failures<3 2 met failures<1% 25% missed",
    );
    let (_, page) = load_with_page(&url, flags, &[]);
    assert!(page.contains("<td>failures&lt;1%</td><td>25%</td><td>missed</td>"));
}

#[test]
fn without_a_success_everything_is_missed() {
    let url = refusing(|_| true);
    let flags = "-n 2 -s 1 --require p99<1h --require failures<=100%";
    let run = load_as_text(&url, flags, &[]);
    assert_eq!(run.code, Some(1));
    assert_says(
        &run.stdout,
        "p99<1h no upload succeeded missed failures<=100% no upload succeeded missed",
    );
    assert!(load(&url, flags).json["requirements"][0]["measured"].is_null());
}

#[test]
fn no_allowance_excuses_a_lost_file() {
    let url = serve(|call| {
        call.body()
            .and_then(|_| call.reply(200, "", b"other bytes"))
    });
    load(
        &url,
        "-n 2 -s 99 --mode raw --verify --require failures<=100%",
    )
    .assert_failed(2, "stored file differs");
}

#[test]
fn a_bad_expression_is_answered_with_the_valid_forms() {
    let store = Store::default();
    let url = store.serve();
    for bad in [
        "",
        "p99",
        "p99<",
        "p99<250",
        "p99>1s",
        "p99<10%",
        "p99<+1s",
        "p99<+inf%",
        "p0<1s",
        "p101<1s",
        "pNaN<1s",
        "é<1",
        "p95<+1%",
        "throughput>5",
        "throughput>5Mb/s",
        "throughput<1MB",
        "uploads>5",
        "failures<0",
        "failures<0.5",
        "failures<101%",
    ] {
        let run = load_with(&url, "--require", &[bad]);
        run.assert_did_not_start("Valid forms");
        run.assert_did_not_start("throughput>100MiB/s");
    }
    load(&url, "--require p99<+10%").assert_did_not_start("needs --compare");
    assert!(store.contents().is_empty());
}
