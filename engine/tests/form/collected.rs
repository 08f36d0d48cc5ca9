//! The collected form: look-up, temporary files, and bodies that are not forms.

use std::{fs, io::Read};

use forebay_engine::form::{Form, Limits, OnReject, Options};

use crate::bodies::{FORM, Reads, body, entries_in, field, file, names, parse, part};

#[test]
fn parts_are_found_by_name_and_keep_their_order() {
    let body = body(&[field("t", "1"), file("f", "d"), field("t", "2")]);
    let form = parse(&body, FORM, Limits::default()).unwrap();
    let values: Vec<_> = form
        .get_all("t")
        .map(|entry| entry.text().unwrap())
        .collect();
    assert_eq!(
        (values, form.text("t").unwrap()),
        (vec!["1".into(), "2".into()], "1".into())
    );
    assert_eq!(
        (names(&form), form.files().count()),
        (vec!["t", "f", "t"], 1)
    );
    assert_eq!(
        form.text("absent").unwrap_err().to_string(),
        "the form has no field \"absent\""
    );
}

#[test]
fn text_is_in_the_parts_charset_or_the_one_given() {
    let body = body(&[part(
        "name=f; filename=f",
        "text/plain; charset=windows-1251",
        b"\xe0",
    )]);
    let form = Form::parse(body, FORM, Limits::default()).unwrap();
    let entry = form.get("f").unwrap();
    assert_eq!(
        (
            entry.text().unwrap(),
            entry.text_with_charset("latin1").unwrap()
        ),
        ("а".into(), "à".into())
    );
    assert_eq!(
        entry.text_with_charset("klingon").unwrap_err().code(),
        "invalid_setting"
    );
}

#[test]
fn parts_past_the_threshold_or_the_memory_go_to_files_that_are_removed_on_drop() {
    let folder = tempfile::tempdir().unwrap();
    let sizes = [100, 101, 100, 51, 50];
    let body = body(&sizes.map(|size| file("f", "x".repeat(size))));
    let options = Options::default()
        .memory_threshold(100)
        .max_memory(250)
        .temp_dir(folder.path());
    let form = Form::read(Reads(body.chunks(7)), FORM, options).unwrap();
    let on_disk = |path: &std::path::Path| path.starts_with(folder.path());
    let spilled: Vec<_> = form
        .iter()
        .map(|entry| entry.path().is_some_and(on_disk))
        .collect();
    assert_eq!(spilled, [false, true, false, true, false]);
    for (entry, size) in form.iter().zip(sizes) {
        let mut read = String::new();
        entry.open().unwrap().read_to_string(&mut read).unwrap();
        assert_eq!(
            (entry.size(), entry.text().unwrap()),
            (size as u64, "x".repeat(size).into())
        );
        assert_eq!(read, "x".repeat(size));
    }
    let survivor = form.into_iter().nth(1).unwrap();
    assert_eq!(entries_in(survivor.path().unwrap().parent().unwrap()), 1);
    drop(survivor);
    assert_eq!(entries_in(folder.path()), 0);
}

#[test]
fn a_persisted_part_outlives_the_form() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name: &str| folder.path().join(name);
    fs::write(at("ordinary"), "").unwrap();
    let body = body(&[file("small", "1"), file("large", "12345")]);
    let options = Options::default()
        .memory_threshold(2)
        .temp_dir(folder.path());
    let form = Form::read(&body[..], FORM, options).unwrap();
    for entry in &form {
        assert_eq!(
            entry.persist(at("no/folder")).unwrap_err().code(),
            "storage_failed"
        );
        entry.persist(at(entry.name())).unwrap();
    }
    let large = form.get("large").unwrap();
    assert_eq!(large.path(), Some(&*at("large")));
    large.persist(at("again")).unwrap();
    drop(form);
    for (name, data) in [("small", "1"), ("large", "12345"), ("again", "12345")] {
        assert_eq!(fs::read_to_string(at(name)).unwrap(), data);
        let permissions = |name| fs::metadata(at(name)).unwrap().permissions();
        assert_eq!(permissions(name), permissions("ordinary"));
    }
    assert_eq!(entries_in(folder.path()), 4);
}

#[test]
fn a_failed_form_or_a_skipped_file_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let options = Options::default()
        .memory_threshold(0)
        .temp_dir(folder.path());
    let body = body(&[file("large", "x".repeat(500)), file("small", "1")]);
    assert!(Form::read(&body[..body.len() - 5], FORM, options.clone()).is_err());
    assert_eq!(entries_in(folder.path()), 0);
    let skipping = options.limits(
        Limits::default()
            .max_file_size(400)
            .on_reject(OnReject::Skip),
    );
    let form = Form::read(Reads(body.chunks(50)), FORM, skipping).unwrap();
    assert_eq!(form.text("small").unwrap(), "1");
    assert_eq!(
        entries_in(form.get("small").unwrap().path().unwrap().parent().unwrap()),
        1
    );
}

#[test]
fn a_missing_temporary_folder_is_named() {
    let options = Options::default()
        .memory_threshold(0)
        .temp_dir("no-such-folder");
    let error = Form::read(&body(&[file("f", "1")])[..], FORM, options).unwrap_err();
    assert!(
        error.status() == 500 && error.to_string().contains("no-such-folder"),
        "{error}"
    );
}

#[cfg(target_os = "linux")]
#[test]
fn temporary_files_are_private_and_hold_no_descriptors() {
    use std::os::unix::fs::PermissionsExt;

    let body = body(&vec![file("f", "1"); 50]);
    let form = Form::read(&body[..], FORM, Options::default().memory_threshold(0)).unwrap();
    let folder = form.get("f").unwrap().path().unwrap().parent().unwrap();
    assert_eq!(
        fs::metadata(folder).unwrap().permissions().mode() & 0o077,
        0
    );
    let mut open = fs::read_dir("/proc/self/fd")
        .unwrap()
        .flatten()
        .flat_map(|fd| fs::read_link(fd.path()));
    assert!(!open.any(|path| path.starts_with(folder)));
}

#[test]
fn a_related_body_has_a_root_and_parts_by_content_id() {
    let body = "hello\r\nthere\r\n--B\r\nContent-ID: <a b@x>\r\n\r\nimage\r\n--B\r\nContent-ID: <root>\r\n\r\npage\r\n--B--";
    let related = |parameters| {
        Form::parse(
            body,
            format!("multipart/related; boundary=B{parameters}"),
            Limits::default(),
        )
        .unwrap()
    };
    assert_eq!(related("").root().unwrap().text().unwrap(), "image");
    assert!(related("; start=\"<absent>\"").root().is_none());
    let form = related("; start=\"<root>\"");
    assert_eq!(
        (form.root().unwrap().text().unwrap(), form.preamble()),
        ("page".into(), &b"hello\r\nthere"[..])
    );
    for id in ["<a b@x>", "a b@x", "cid:a%20b@x"] {
        assert_eq!(form.by_content_id(id).unwrap().text().unwrap(), "image");
    }
}

#[test]
fn a_byteranges_response_keeps_each_parts_range() {
    let body =
        "\r\n--B\r\nContent-Type: text/plain\r\nContent-Range: bytes 2-3/9\r\n\r\ncd\r\n--B--\r\n";
    let form = Form::parse(body, "multipart/byteranges; boundary=B", Limits::default()).unwrap();
    assert_eq!(
        form.root().unwrap().header("content-range"),
        Some("bytes 2-3/9")
    );
}

#[test]
fn with_no_content_type_the_first_line_gives_the_boundary() {
    let untyped = |body: &str| Form::parse_untyped(body, Limits::default());
    let form = untyped("\r\n--x-- \r\nContent-Disposition: form-data; name=a\r\n\r\n1\r\n--x--\r\n\r\n2\r\n--x----").unwrap();
    let parts: Vec<_> = form
        .iter()
        .map(|entry| (entry.name(), entry.is_file()))
        .collect();
    assert_eq!(parts, [("a", false), ("", true)]);
    assert_eq!(
        untyped("--x--\r\n").unwrap().iter().len() + untyped("").unwrap().iter().len(),
        0
    );
    assert_eq!(untyped("hello").unwrap_err().code(), "missing_boundary");
}

#[test]
fn another_content_type_is_refused() {
    let error = Form::parse("{}", "application/json", Limits::default()).unwrap_err();
    assert!(
        error.status() == 415 && error.to_string().contains("urlencoded"),
        "{error}"
    );
}
