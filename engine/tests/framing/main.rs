//! The no-I/O parser: against a naive one at every split point, and what it allocates.

mod naive;

use std::cell::Cell;

use forebay_engine::multipart::{Event, Parser};
use naive::{naive, streamed};
use proptest::{
    collection::vec,
    prelude::*,
    sample::select,
    test_runner::{Config, RngAlgorithm, TestRng, TestRunner},
};

/// Text in which near-delimiters are common. `@` stands for the boundary and `$` for a line ending.
fn noise() -> impl Strategy<Value = String> {
    const FRAGMENTS: &[&str] = &[
        "\r", "\n", "\r\n", "$", "-", "--", "@", "$--", "$--@", "--@", " ", "\t", "x", "a:b",
    ];
    vec(select(FRAGMENTS), 0..6).prop_map(|fragments| fragments.concat())
}

fn template() -> impl Strategy<Value = String> {
    let head = select(&["$", "a: b$$", "a:$ b$c:d $$", "a:b$$", "a:b\n$", ""][..]);
    let part = (select(&["", "", " \t"][..]), head, noise())
        .prop_map(|(padding, head, data)| format!("--@{padding}${head}{data}$"));
    let camera_part = (noise(), select(&["", "", "$"][..]))
        .prop_map(|(data, ending)| format!("--@$Content-Length: #$${data}#{ending}"));
    let part = prop_oneof![part, camera_part];
    let preamble = prop_oneof![Just(String::new()), noise().prop_map(|text| text + "$")];
    let end = select(&["--@--$", "--@--$", "--@--", "--@-- \r", ""][..]);
    (
        preamble,
        vec(part, 0..4),
        end,
        prop_oneof![Just(String::new()), noise()],
    )
        .prop_map(|(preamble, parts, end, epilogue)| preamble + &parts.concat() + end + &epilogue)
}

/// Makes the first `#` of each pair the length of the data before the second, off by `error`.
fn with_lengths(body: &str, ending: &str, error: isize) -> String {
    let mut runs = body.split('#');
    let mut body = runs.next().unwrap_or_default().to_owned();
    while let (Some(run), Some(rest)) = (runs.next(), runs.next()) {
        let len = (run.len() - 2 * ending.len()).saturating_add_signed(error);
        body += &format!("{len}{run}{rest}");
    }
    body
}

/// Whether the body is well formed, after checking that both parsers agree however it is split.
fn agree(boundary: &[u8], body: &[u8]) -> bool {
    let expected = naive(boundary, body);
    let shown = body.escape_ascii();
    for cut in 0..=body.len() {
        let got = streamed(boundary, [&body[..cut], &body[cut..]]);
        assert_eq!(got.ok(), expected, "{shown} cut at {cut}");
    }
    for size in [1, 2, 3, 7] {
        assert_eq!(
            streamed(boundary, body.chunks(size)).ok(),
            expected,
            "{shown} by {size}"
        );
    }
    expected.is_some()
}

#[test]
fn agrees_with_the_naive_parser_at_every_split_point() {
    const CASES: u32 = 1200;
    let boundaries = select(
        &[
            "B",
            "-",
            "x--",
            "a:b",
            "----WebKitFormBoundary7MA4YWxkTrZu0gW",
        ][..],
    );
    let config = Config {
        cases: CASES,
        failure_persistence: None,
        ..Config::default()
    };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let well_formed = Cell::new(0);
    let errors = prop_oneof![Just(0), -3..4_isize];
    let inputs = (template(), boundaries, select(&["\r\n", "\n"][..]), errors);
    let outcome = runner.run(&inputs, |(template, boundary, ending, error)| {
        let body = template.replace('@', boundary).replace('$', ending);
        let body = with_lengths(&body, ending, error);
        well_formed.set(well_formed.get() + u32::from(agree(boundary.as_bytes(), body.as_bytes())));
        Ok(())
    });
    outcome.unwrap();
    let share = well_formed.get() * 100 / CASES;
    assert!(
        (20..80).contains(&share),
        "{share}% of the bodies were well formed"
    );
}

#[test]
fn a_delimiter_is_found_at_any_distance_and_across_any_cut() {
    let boundary = "----WebKitFormBoundary7MA4YWxkTrZu0gW";
    let almost = format!("\r\n--{}", &boundary[..boundary.len() - 1]);
    for (len, end) in (940..1100).flat_map(|len| [(len, ""), (len, &*almost)]) {
        let data = "x".repeat(len) + end;
        let body = format!("--{boundary}\r\n\r\n{data}\r\n--{boundary}--\r\n").into_bytes();
        for cut in body.len() - 50..=body.len() {
            let got = streamed(boundary.as_bytes(), [&body[..cut], &body[cut..]]).unwrap();
            assert_eq!(got.parts[0].data, data.as_bytes(), "{len} cut at {cut}");
        }
    }
}

#[test]
fn file_data_allocates_nothing() {
    let data = b"plain bytes \r\n--boundar\r\n--boundary-x\r\n--boundary \t x\r".repeat(2000);
    for size in [1, 7, 61, 4096] {
        let mut parser = Parser::new("boundary").unwrap();
        parser.next_event(&mut &b"--boundary\r\n\r\n"[..]).unwrap();
        let mut seen = 0;
        let allocations = allocation_counter::measure(|| {
            for mut piece in data.chunks(size).chain([&b"\r\n--boundary--\r\n"[..]]) {
                while let Some(event) = parser.next_event(&mut piece).unwrap() {
                    if let Event::Data(bytes) | Event::Buffered(bytes) = event {
                        seen += bytes.len();
                    }
                }
            }
        });
        assert_eq!(
            (seen, allocations.count_total),
            (data.len(), 0),
            "pieces of {size}"
        );
    }
}

#[test]
fn an_error_repeats() {
    let mut parser = Parser::new("B").unwrap();
    let first = parser
        .next_event(&mut &b"--B\r\nnonsense\r\n"[..])
        .unwrap_err();
    let second = parser.next_event(&mut &b"a: b\r\n\r\n"[..]).unwrap_err();
    assert_eq!(first.to_string(), second.to_string());
}

#[test]
fn descending_gives_the_inner_parts_and_then_the_outer_end() {
    let mut input =
        &b"--B\nContent-Type: multipart/mixed;\n boundary=I\n\n--I\n\nd\n--I--\n--B--\n"[..];
    let mut parser = Parser::new("B").unwrap();
    assert_eq!(
        parser
            .descend("multipart/mixed; boundary=I")
            .unwrap_err()
            .code(),
        "invalid_setting"
    );
    let Some(Event::PartBegin(headers)) = parser.next_event(&mut input).unwrap() else {
        panic!("no part");
    };
    let content_type = headers.get("content-type").unwrap().into_owned();
    parser.descend(content_type).unwrap();
    let mut events = Vec::new();
    while let Some(event) = parser.next_event(&mut input).unwrap() {
        events.push(format!("{event:?}"));
    }
    assert_eq!(
        events,
        ["PartBegin({})", "Data([100])", "PartEnd", "PartEnd"]
    );
}
