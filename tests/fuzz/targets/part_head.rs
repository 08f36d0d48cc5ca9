//! Part heads. The input is used as a head, as a field's name, and as a file name that must come
//! back whole from each way in which clients send one.

#![no_main]

use forebay_engine::form::{Entry, Form, Limits};

const DISPOSITION: &[u8] = b"Content-Disposition: ";

fn parse(head: &[&[u8]]) -> Option<Entry> {
    let body = [b"--B\r\n", &head.concat()[..], b"\r\n\r\n\xe9\r\n--B--"].concat();
    let form = Form::parse(body, "multipart/form-data; boundary=B", Limits::default());
    form.ok()?.into_iter().next()
}

fn meaning(entry: Entry) -> (String, Option<String>, String) {
    assert!(!entry.filename().is_some_and(|name| name.contains('/')));
    assert!(
        entry
            .headers()
            .all(|(name, value)| !name.is_empty() && !value.contains(['\r', '\n']))
    );
    let whole_name = entry.client_path().or(entry.filename()).map(str::to_owned);
    (
        entry.name().to_owned(),
        whole_name,
        entry.text().unwrap().into_owned(),
    )
}

fn comes_back(name: &str, parameter: &str) {
    let entry = parse(&[
        DISPOSITION,
        b"form-data; ",
        parameter.as_bytes(),
        b"; name=\"f\"",
    ]);
    let (field, filename, _) = meaning(entry.expect(parameter));
    assert_eq!(
        (&*field, filename.as_deref()),
        ("f", Some(name)),
        "{parameter}"
    );
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    parse(&[DISPOSITION, input]).map(meaning);

    // A header's name in lower case avoids the short cut for plain fields.
    let field = |header| parse(&[header, b"form-data; name=\"", input, b"\""]).map(meaning);
    assert_eq!(field(DISPOSITION), field(b"content-disposition: "));

    let Ok(name) = str::from_utf8(input) else {
        return;
    };
    if name.starts_with('\u{feff}') {
        return;
    }
    let hex = |marker| {
        name.bytes()
            .map(|byte| format!("{marker}{byte:02X}"))
            .collect::<String>()
    };
    comes_back(name, &format!("filename*=utf-8''{}", hex('%')));
    comes_back(name, &format!("filename=\"=?utf-8?Q?{}?=\"", hex('=')));
    // These would be read as escapes or as an encoded word.
    if name.starts_with("=?")
        || ["%22", "%0D", "%0A"]
            .iter()
            .any(|escape| name.contains(escape))
    {
        return;
    }
    let one_line = name.replace('\r', "%0D").replace('\n', "%0A");
    let escaped = one_line.replace('\\', "\\\\").replace('"', "\\\"");
    comes_back(name, &format!("filename=\"{escaped}\""));
    if !name.contains("\\\\") {
        comes_back(
            name,
            &format!("filename=\"{}\"", one_line.replace('"', "%22")),
        );
    }
});
