//! Multipart bodies as real clients send them, each with what it must give under default limits.
//!
//! This is data alone and imports nothing, so that the library's tests and the server's can both
//! include it.

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) content_type: String,
    pub(crate) body: Vec<u8>,
    pub(crate) expected: Result<Parts, Refusal>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Parts {
    /// Names and values, in the order sent.
    pub(crate) fields: Vec<(String, String)>,
    pub(crate) files: Vec<File>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct File {
    pub(crate) field: String,
    pub(crate) filename: String,
    pub(crate) client_path: Option<String>,
    pub(crate) content_id: Option<String>,
    pub(crate) data: Vec<u8>,
}

#[derive(Debug)]
pub(crate) struct Refusal {
    pub(crate) status: u16,
    pub(crate) code: &'static str,
    /// Text that the error's detail contains.
    pub(crate) mentions: &'static str,
}

pub(crate) fn all() -> Vec<Case> {
    [
        content_types(),
        framing(),
        part_lengths(),
        empty_labels(),
        nesting(),
        heads(),
        transfer_encodings(),
        names(),
        text(),
        fixed_limits(),
    ]
    .into_iter()
    .flatten()
    .collect()
}

type Expected = Result<Parts, Refusal>;

const FORM: &str = "multipart/form-data; boundary=B";
const FIELD: &str = "Content-Disposition: form-data; name=\"a\"";
const FILE: &str = "Content-Disposition: form-data; name=\"f\"; filename=\"x\"";

fn typed(
    name: &'static str,
    content_type: &str,
    body: impl Into<Vec<u8>>,
    expected: Expected,
) -> Case {
    Case {
        name,
        content_type: content_type.to_owned(),
        body: body.into(),
        expected,
    }
}

fn case(name: &'static str, body: impl Into<Vec<u8>>, expected: Expected) -> Case {
    typed(name, FORM, body, expected)
}

/// A part with the delimiter before it and the line ending after it.
fn part(head: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Vec<u8> {
    [
        b"--B\r\n",
        head.as_ref(),
        b"\r\n\r\n",
        data.as_ref(),
        b"\r\n",
    ]
    .concat()
}

fn form(parts: &[Vec<u8>]) -> Vec<u8> {
    [&parts.concat()[..], b"--B--\r\n"].concat()
}

fn one(head: impl AsRef<[u8]>, data: impl AsRef<[u8]>) -> Vec<u8> {
    form(&[part(head, data)])
}

fn file(field: &str, filename: &str, data: impl AsRef<[u8]>) -> File {
    let (field, filename) = (field.to_owned(), filename.to_owned());
    File {
        field,
        filename,
        data: data.as_ref().to_vec(),
        ..File::default()
    }
}

fn gives(fields: &[(&str, &str)], files: impl Into<Vec<File>>) -> Expected {
    let fields = fields
        .iter()
        .map(|&(name, value)| (name.to_owned(), value.to_owned()));
    Ok(Parts {
        fields: fields.collect(),
        files: files.into(),
    })
}

fn gives_a(value: &str) -> Expected {
    gives(&[("a", value)], [])
}

fn gives_x(data: impl AsRef<[u8]>) -> Expected {
    gives(&[], [file("f", "x", data)])
}

fn refused(status: u16, code: &'static str, mentions: &'static str) -> Expected {
    Err(Refusal {
        status,
        code,
        mentions,
    })
}

#[rustfmt::skip]
fn content_types() -> Vec<Case> {
    let accepted = |name, content_type: &str, boundary: &str| {
        typed(name, content_type, format!("--{boundary}\r\n{FIELD}\r\n\r\n1\r\n--{boundary}--\r\n"), gives_a("1"))
    };
    let bad = |name, content_type, code, mentions| typed(name, content_type, one(FIELD, "1"), refused(400, code, mentions));
    vec![
        accepted("quoted boundary", "multipart/form-data; boundary=\"a b;c\"", "a b;c"),
        accepted("charset before the boundary", "multipart/form-data;charset=UTF-8;boundary=B", "B"),
        accepted("charset after the boundary", "multipart/form-data; boundary=B; charset=ISO-8859-1", "B"),
        accepted("content type in any case", "MULTIPART/Form-Data; BOUNDARY=aB", "aB"),
        accepted("printable ASCII in an unquoted boundary", "multipart/form-data; boundary===a&b,c/(d):?'+@==", "==a&b,c/(d):?'+@=="),
        accepted("comma before the boundary", "multipart/form-data, boundary=B", "B"),
        accepted("comma after the boundary", "multipart/form-data; boundary=B,charset=utf-8", "B"),
        accepted("comma after a charset", "multipart/form-data; charset=utf-8, boundary=B", "B"),
        accepted("the same boundary twice", "multipart/form-data; boundary=B; boundary=\"B\"", "B"),
        accepted("the whole value twice", "multipart/form-data; boundary=B, multipart/form-data; boundary=B", "B"),
        accepted("boundary= inside another parameter", "multipart/form-data; x=\"; boundary=no\"; boundary=B", "B"),
        accepted("a boundary that ends in dashes", "multipart/form-data; boundary=--B--", "--B--"),
        bad("no boundary", "multipart/form-data", "missing_boundary", "by hand"),
        bad("two different boundaries", "multipart/form-data; boundary=B; boundary=C", "invalid_boundary", "two different"),
        bad("an empty boundary", "multipart/form-data; boundary=", "invalid_boundary", "empty"),
        bad("a boundary with an open quote", "multipart/form-data; boundary=\"B", "invalid_boundary", "quote"),
        bad("a boundary that the body does not use", "multipart/form-data; boundary=C", "incomplete_multipart", "--C"),
    ]
}

#[rustfmt::skip]
fn framing() -> Vec<Case> {
    let exact = |name, data: &str| case(name, one(FILE, data), gives_x(data));
    let mixed = |name, body: String| case(name, body, refused(400, "mixed_line_endings", "line endings"));
    let cut = |name, body: String| case(name, body, refused(400, "incomplete_multipart", "closing delimiter"));
    vec![
        case("blank line before the first delimiter", format!("\r\n--B\r\n{FIELD}\r\n\r\n1\r\n--B--\r\n"), gives_a("1")),
        case("text before the first delimiter", format!("MIME\n--Bx\r\n--B\r\n{FIELD}\r\n\r\n1\r\n--B--\r\n"), gives_a("1")),
        case("text after the last delimiter", format!("--B\r\n{FIELD}\r\n\r\n1\r\n--B--\r\nbye\n--B\r\n"), gives_a("1")),
        case("no final CRLF", format!("--B\r\n{FIELD}\r\n\r\n1\r\n--B--"), gives_a("1")),
        case("spaces and tabs after delimiters", format!("--B \t\r\n{FIELD}\r\n\r\n1\r\n--B\t\r\n{FIELD}\r\n\r\n2\r\n--B--  "),
            gives(&[("a", "1"), ("a", "2")], [])),
        case("LF throughout", format!("--B\n{FIELD}\n\n1\n--B\n{FILE}\n\nd\n--B--\n"), gives(&[("a", "1")], [file("f", "x", "d")])),
        case("a CR before the delimiter of an LF body is data", format!("--B\n{FILE}\n\nd\r\n--B--\n"), gives_x("d\r")),
        mixed("LF head line in a CRLF body", format!("--B\r\n{FILE}\n\r\nd\r\n--B--\r\n")),
        mixed("LF blank line in a CRLF body", format!("--B\r\n{FILE}\r\n\nd\r\n--B--\r\n")),
        mixed("CRLF head in an LF body", format!("--B\n{FILE}\r\n\r\nd\n--B--\n")),
        mixed("LF delimiter line in a CRLF body", format!("--B\r\n{FILE}\r\n\r\nd\r\n--B\n{FILE}\r\n\r\ne\r\n--B--\r\n")),
        mixed("LF closing line in a CRLF body", format!("--B\r\n{FILE}\r\n\r\nd\r\n--B--\n")),
        mixed("CRLF closing line in an LF body", format!("--B\n{FILE}\n\nd\r\n--B--\r\n")),
        exact("junk after the boundary is data", "a\r\n--Bjunk\r\nb"),
        exact("junk after the closing dashes is data", "a\r\n--B--junk\r\nb"),
        exact("junk after padding is data", "a\r\n--B  \tjunk\r\n--B-- x"),
        exact("a bare LF before the delimiter is data", "a\n--B\r\nb\n--B--\r\nc"),
        exact("a near-delimiter starts the file", "--Bx"),
        exact("an empty file", ""),
        exact("a file that ends in CR", "a\r"),
        exact("a file that ends in LF", "a\n"),
        exact("a file that ends in CRLF", "a\r\n"),
        exact("a file that is CRLF", "\r\n"),
        exact("a file that ends in the start of a delimiter", "a\r\n--"),
        exact("a file that ends in a boundary and a dash", "a\r\n--B-"),
        exact("a file that ends in a boundary and CR", "a\r\n--B\r"),
        case("an empty part with no line of its own", format!("--B\r\n{FIELD}\r\n\r\n--B--\r\n"), gives_a("")),
        case("only the closing delimiter", "--B--", gives(&[], [])),
        case("a blank line and the closing delimiter", "\r\n--B--\r\n", gives(&[], [])),
        case("no bytes at all", "", gives(&[], [])),
        cut("no closing delimiter", format!("--B\r\n{FILE}\r\n\r\ndata")),
        cut("an opening delimiter in place of the closing one", format!("--B\r\n{FILE}\r\n\r\nd\r\n--B\r\n")),
        cut("cut inside the closing delimiter", format!("--B\r\n{FILE}\r\n\r\nd\r\n--B-")),
        cut("cut inside a head", "--B\r\nContent-Dispo".to_owned()),
        case("text followed by no part", "hello\r\n--B--\r\n", refused(400, "malformed_multipart", "no part")),
    ]
}

/// Some cameras leave out the line ending before a delimiter, and give each part's length.
#[rustfmt::skip]
fn part_lengths() -> Vec<Case> {
    let sized = |len: usize, data: &str| format!("--B\r\n{FILE}\r\nContent-Length: {len}\r\n\r\n{data}");
    let both = |first: &str| gives(&[], [file("f", "x", first), file("f", "x", "two")]);
    let camera = |name, first: &str| case(name, sized(first.len(), first) + &sized(3, "two") + "--B--\r\n", both(first));
    let wrong = |name, len| case(name, sized(len, "a --B b\r\n") + &sized(len, "two\r\n") + "--B--\r\n", both("a --B b"));
    vec![
        camera("delimiters straight after the last bytes", "one"),
        camera("the same after an empty file", ""),
        camera("the same after a CR", "a\r"),
        camera("the same after an LF", "a\n"),
        camera("the same after the start of a delimiter", "a\r\n-"),
        camera("the same after a delimiter in mid-line", "a--B\r\nb"),
        camera("the same after a large file", &"0123456789".repeat(30_000)),
        case("only the closing delimiter has a line of its own", sized(3, "one") + &sized(3, "two") + "\r\n--B--\r\n", both("one")),
        case("a camera's closing delimiter ends the body", sized(3, "one") + "--B--", gives_x("one")),
        case("a camera's parts in an LF body", (sized(3, "one") + &sized(3, "two") + "--B--\r\n").replace('\r', ""), both("one")),
        wrong("a right length beside good framing", 7),
        wrong("a length of 0 beside good framing", 0),
        wrong("a length that ends at a boundary in the text", 2),
        wrong("a length that takes in the CR", 8),
        wrong("a length that takes in the CRLF", 9),
        wrong("a length far beyond the body", usize::MAX),
        case("a length that is no number", one(format!("{FILE}\r\nContent-Length: -1"), "d"), gives_x("d")),
    ]
}

/// Retrofit's users label every part `multipart/form-data`, and OkHttp adds a charset to strings.
#[rustfmt::skip]
fn empty_labels() -> Vec<Case> {
    let labelled = |head: &str, label: &str, data: &[u8]| one(format!("{head}\r\nContent-Type: {label}"), data);
    let (long, picture) = ("text ".repeat(500), [&b"\xff\xd8\xff\xe0\0\x10JFIF\0"[..], &[0x80; 2000]].concat());
    let charset = part("Content-Disposition: form-data; name=_charset_\r\nContent-Type: multipart/form-data", "koi8-r");
    vec![
        case("a string labelled as a form", labelled(FIELD, "multipart/form-data; charset=utf-8", "é".as_bytes()), gives_a("é")),
        case("the same with no charset", labelled(FIELD, "multipart/form-data", b"1"), gives_a("1")),
        case("the same and empty", labelled(FIELD, "multipart/form-data", b""), gives_a("")),
        case("the same and long", labelled(FIELD, "multipart/form-data", long.as_bytes()), gives_a(&long)),
        case("the form's charset labelled as a form", form(&[charset, part(FIELD, b"\xd1")]), gives(&[("_charset_", "koi8-r"), ("a", "я")], [])),
        case("a nameless picture labelled as a form", labelled(FIELD, "multipart/form-data", &picture), gives(&[], [file("a", "", &picture)])),
        case("a nameless PDF labelled as a form", labelled(FIELD, "multipart/form-data", b"%PDF-1.7\n"), gives(&[], [file("a", "", "%PDF-1.7\n")])),
        case("a named file labelled as a form", labelled(FILE, "multipart/form-data", b"d"), gives_x("d")),
    ]
}

/// A form whose field `f` holds a file inside `depth` nested bodies.
fn nested(depth: usize) -> Vec<u8> {
    let mut inner = "Content-Disposition: attachment; filename=x\r\n\r\nd".to_owned();
    for level in 0..depth {
        inner = format!(
            "Content-Type: multipart/mixed; boundary=L{level}\r\n\r\n--L{level}\r\n{inner}\r\n--L{level}--"
        );
    }
    format!("--B\r\nContent-Disposition: form-data; name=f\r\n{inner}\r\n--B--\r\n").into()
}

#[rustfmt::skip]
fn nesting() -> Vec<Case> {
    let holder = |inner: &str| format!("Content-Disposition: form-data; name=\"f\"\r\nContent-Type: multipart/mixed; boundary={inner}");
    let two_files = |name, outer: &str, inner: &str, tail: &str| {
        let body = format!(
            "--{outer}\r\n{}\r\n\r\n--{inner}\r\nContent-Disposition: attachment; filename=\"1.txt\"\r\n\r\none\r\n\
             --{inner}\r\nContent-Disposition: file; filename=\"2.txt\"\r\nContent-Type: text/plain\r\n\r\ntwo\r\n\
             --{inner}--{tail}\r\n--{outer}\r\n{FIELD}\r\n\r\n1\r\n--{outer}--\r\n", holder(inner));
        let files = [file("f", "1.txt", "one"), file("f", "2.txt", "two")];
        typed(name, &format!("multipart/form-data; boundary={outer}"), body, gives(&[("a", "1")], files))
    };
    let with_id = |id: &str, file| File { content_id: Some(id.to_owned()), ..file };
    vec![
        two_files("multipart/mixed in a form part", "outer", "inner", "\r\n"),
        two_files("an inner boundary that extends the outer", "B", &"B".repeat(200), ""),
        two_files("an inner boundary that starts the outer", "BBBBBBBB", "B", "\r\nepilogue"),
        case("an inner part with no head is a file", one(holder("I"), "--I\r\n\r\nd\r\n--I--"), gives(&[], [file("f", "", "d")])),
        case("a named multipart file is not opened", one(format!("{FILE}\r\nContent-Type: multipart/related; boundary=I"), "--I\r\n\r\nd\r\n--I--"),
            gives_x("--I\r\n\r\nd\r\n--I--")),
        case("an inner body that never closes", one(holder("I"), "--I\r\n\r\nd"), refused(400, "malformed_multipart", "nested")),
        case("an inner body with the outer boundary", one(holder("B"), "d"), refused(400, "invalid_boundary", "reuses")),
        typed("top-level multipart/mixed", "multipart/mixed; boundary=B",
            "--B\r\n\r\none\r\n--B\r\nContent-Type: text/plain\r\nContent-Disposition: attachment; filename=2\r\n\r\ntwo\r\n--B--",
            gives(&[], [file("", "", "one"), file("", "2", "two")])),
        typed("top-level multipart/related", "multipart/related; type=\"application/json\"; boundary=B",
            form(&[part("Content-Type: application/json\r\nContent-ID: <root@x>", "{}"), part("content-id: <img@x>", "d")]),
            gives(&[], [with_id("<root@x>", file("", "", "{}")), with_id("<img@x>", file("", "", "d"))])),
    ]
}

#[rustfmt::skip]
fn heads() -> Vec<Case> {
    let accepted = |name, head: &str| case(name, one(head, "d"), gives_x("d"));
    let labelled = |label: &str| one(format!("{FIELD}\r\nContent-Type: {label}"), "d");
    let field = |name, label| case(name, labelled(label), gives_a("d"));
    let nameless = |name, label| case(name, labelled(label), gives(&[], [file("a", "", "d")]));
    let bad = |name, head: &str, mentions| case(name, one(head, "d"), refused(400, "malformed_part_head", mentions));
    let nothing_chosen = "Content-Disposition: form-data; name=\"f\"; filename=\"\"\r\nContent-Type: application/octet-stream";
    vec![
        accepted("headers in any case and order", "content-TYPE: text/plain\r\nCONTENT-disposition: FORM-DATA; FileName=\"x\"; NAME=\"f\""),
        accepted("folded lines", "Content-Disposition:\r\n form-data;\r\n\tname=\"f\";\r\n  filename=\"x\""),
        accepted("unquoted values", "Content-Disposition:form-data;name=f;filename = x ;"),
        accepted("unknown parameters", "Content-Disposition: form-data; size=1; flag; name=\"f\"; x=\"; filename=no\"; filename=\"x\""),
        accepted("attachment for form-data", "Content-Disposition: attachment; name=\"f\"; filename=\"x\""),
        accepted("filename* alone makes a file", "Content-Disposition: form-data; name=f; filename*=utf-8''x"),
        accepted("the same name twice", "Content-Disposition: form-data; name=f; name=\"f\"; filename=x"),
        field("a text type is a field", "text/plain; charset=utf-8"),
        field("a JSON type is a field", "application/json"),
        field("a +json type is a field", "application/ld+json; charset=utf-8"),
        field("an XML type is a field", "Application/XML"),
        nameless("octet-stream with no filename is a file", "application/octet-stream"),
        nameless("an image with no filename is a file", "image/svg+xml"),
        nameless("audio with no filename is a file", "audio/mpeg"),
        nameless("video with no filename is a file", "video/mp4"),
        nameless("a PDF with no filename is a file", "application/pdf"),
        case("nothing chosen in a browser", form(&[part(FIELD, "1"), part(nothing_chosen, ""), part(FILE, "d")]),
            gives(&[("a", "1")], [file("f", "x", "d")])),
        case("an empty filename with data", one(nothing_chosen, "\r"), gives(&[], [file("f", "", "\r")])),
        bad("no disposition", "Content-Type: text/plain", "no Content-Disposition"),
        case("no head at all", "--B\r\n\r\nd\r\n--B--\r\n", refused(400, "malformed_part_head", "no Content-Disposition")),
        bad("no name", "Content-Disposition: form-data; filename=\"x\"", "no name"),
        bad("conflicting names", "Content-Disposition: form-data; name=a; name=b", "conflicting values of name"),
        bad("conflicting filenames", &format!("{FILE}; filename=\"y\""), "conflicting values of filename"),
        bad("conflicting dispositions", &format!("{FILE}\r\n{FIELD}"), "conflicting values of name"),
        bad("a head line that is not a header", &format!("{FILE}\r\nhello there"), "hello there"),
        bad("a head that starts with a fold", &format!(" {FILE}"), "not a header"),
        bad("a quote that never closes", "Content-Disposition: form-data; name=f; filename=\"x", "closing quote"),
    ]
}

#[rustfmt::skip]
fn transfer_encodings() -> Vec<Case> {
    let head = |encoding| format!("{FILE}\r\nContent-Transfer-Encoding: {encoding}");
    let decodes = |name, encoding, sent: &str, data: &[u8]| case(name, one(head(encoding), sent), gives_x(data));
    let bad = |name, encoding, sent: &str| case(name, one(head(encoding), sent), refused(400, "invalid_transfer_encoding", encoding));
    vec![
        decodes("binary is ignored", "binary", "=41 QQ==", b"=41 QQ=="),
        decodes("8bit is ignored", "8BIT", "=41", b"=41"),
        decodes("7bit is ignored", "7bit", "=41", b"=41"),
        decodes("base64 in lines", "Base64", "AP8+\r\n/2hl\r\nbGxvIQ=\r\n=\r\n", b"\0\xff\x3e\xffhello!"),
        decodes("long base64", "base64", &"YWJj".repeat(9000), &b"abc".repeat(9000)),
        decodes("quoted-printable", "quoted-printable", "a=3Db=ff=\r\nc \r\nd= \t\r\ne=", b"a=b\xffc \r\nde"),
        case("an encoding holds for its part alone", form(&[part(format!("{FIELD}\r\nContent-Transfer-Encoding: base64"), "w6k="), part(FILE, "w6k=")]),
            gives(&[("a", "é")], [file("f", "x", "w6k=")])),
        bad("base64 with a stray character", "base64", "YW*j"),
        bad("base64 cut short", "base64", "YWJjZ"),
        bad("base64 after its padding", "base64", "YQ==YQ=="),
        bad("quoted-printable with a bad escape", "quoted-printable", "a=zz"),
        bad("quoted-printable cut short", "quoted-printable", "a=4"),
        bad("an unknown transfer encoding", "x-uuencode", "d"),
    ]
}

#[rustfmt::skip]
fn names() -> Vec<Case> {
    let sent = |parameters: &[u8]| one([b"Content-Disposition: form-data; name=\"f\"; ", parameters].concat(), "d");
    let called = |filename: &str| gives(&[], [file("f", filename, "d")]);
    let named = |name, parameters: &[u8], filename: &str| case(name, sent(parameters), called(filename));
    let kept = |name, filename: &str| named(name, format!("filename=\"{filename}\"").as_bytes(), filename);
    let in_folder = |name, quoted: &str, path: &str, filename| {
        let file = File { client_path: Some(path.to_owned()), ..file("f", filename, "d") };
        case(name, sent(format!("filename=\"{quoted}\"").as_bytes()), gives(&[], [file]))
    };
    let after_charset_field = |label: &str, rest: Vec<u8>| [part("Content-Disposition: form-data; name=_charset_", label), rest].concat();
    let koi8 = "multipart/form-data; charset=koi8-r; boundary=B";
    vec![
        named("filename*", b"filename*=utf-8''%E2%82%AC%20a+b.txt", "€ a+b.txt"),
        named("quoted filename*", b"filename*=\"UTF-8'en'%C3%A9\"", "é"),
        named("filename* in another charset", b"filename*=iso-8859-2''%B3", "ł"),
        named("filename* in sections", b"filename*1=\" %41\"; filename*0*=utf-8''%C3%A9", "é %41"),
        named("a B encoded word", b"filename=\"=?utf-8?B?w6kudHh0?=\"", "é.txt"),
        named("a Q encoded word", b"filename=\"=?iso-8859-1?q?caf=E9_1?=\"", "café 1"),
        named("a character split between encoded words", b"filename=\"=?utf-8?B?ww==?=\r\n =?utf-8?B?qQ==?=\"", "é"),
        named("filename* wins", b"filename*=utf-8''1; filename=\"=?utf-8?Q?2?=\"; filename=3", "1"),
        named("an encoded word wins over a plain name", b"filename=3; filename=\"=?utf-8?Q?2?=\"", "2"),
        kept("a name that only looks like an encoded word", "=?what?="),
        case("an encoded field name", one("Content-Disposition: form-data; name=\"=?utf-8?B?w6k=?=\"", "1"), gives(&[("é", "1")], [])),
        kept("raw UTF-8 and emoji", "日本語 🎉.txt"),
        kept("a narrow no-break space", "Screenshot at 9.41\u{202f}AM.png"),
        kept("decomposed accents", "cafe\u{301}.txt"),
        named("a name in the default charset", b"filename=\"\x80 caf\xe9\"", "€ café"),
        named("a name in the part's charset", b"filename=\"\xe0\"\r\nContent-Type: text/plain; charset=windows-1251", "а"),
        named("a name beside UTF-16 content", b"filename=\"\xe9\"\r\nContent-Type: text/plain; charset=utf-16", "é"),
        named("a Shift_JIS name that ends in 0x5C", b"filename=\"\x83\x5c\x95\x5c\"\r\nContent-Type: text/plain; charset=shift_jis", "ソ表"),
        typed("a name in the request's charset", koi8, sent(b"filename=\"\xc1\""), called("а")),
        typed("_charset_ comes before the request's", koi8, after_charset_field("windows-1251", sent(b"filename=\"\xe0\"")),
            gives(&[("_charset_", "windows-1251")], [file("f", "а", "d")])),
        case("the part's charset comes before _charset_",
            after_charset_field("koi8-r", sent(b"filename=\"\xb3\"\r\nContent-Type: text/plain; charset=latin2")),
            gives(&[("_charset_", "koi8-r")], [file("f", "ł", "d")])),
        named("the escapes of browsers", b"filename=\"a%22b%0D%0Ac\"", "a\"b\r\nc"),
        kept("other percent signs and plus are literal", "100% a%20b%2Fc%25+d%"),
        kept("a semicolon and an equals sign in quotes", "a; name=b;.txt"),
        named("an escaped quote", br#"filename="a\"b\"; c.txt""#, "a\"b\"; c.txt"),
        kept("an unescaped quote", "5\" disk \"x\".txt"),
        kept("an unescaped quote before a semicolon", "a\";b c.txt"),
        kept("a trailing backslash", "a\\"),
        case("a trailing backslash before another parameter", one(r#"Content-Disposition: form-data; name="f\"; filename="x""#, "d"),
            gives(&[], [file("f\\", "x", "d")])),
        in_folder("a Windows path", r"C:\dir\a.txt", r"C:\dir\a.txt", "a.txt"),
        in_folder("an escaped Windows path", r"C:\\dir\\a.txt", r"C:\dir\a.txt", "a.txt"),
        in_folder("a UNC path", r"\\host\share\a.txt", r"\\host\share\a.txt", "a.txt"),
        in_folder("a folder upload", "album/a.jpg", "album/a.jpg", "a.jpg"),
        in_folder("a path that climbs", "../../etc/passwd", "../../etc/passwd", "passwd"),
        kept("a name past 255 bytes", &format!("{}.txt", "é".repeat(300))),
        kept("two dots", ".."),
        kept("control characters", "a\0\x07\x1b[0m\tb"),
        kept("a leading dot", ".htaccess"),
        kept("a leading dash", "-rf"),
    ]
}

#[rustfmt::skip]
fn text() -> Vec<Case> {
    let declared = |charset: &str, data: &[u8]| one(format!("{FIELD}\r\nContent-Type: text/plain; charset={charset}"), data);
    vec![
case("declared UTF-8 with a stray byte", one(format!("{FIELD}\r\nContent-Type: text/plain; charset=utf-8"), b"Caf\xc3\xa9 \xe9"), gives_a("Caf\u{e9} \u{fffd}")),
        case("a UTF-8 byte-order mark", one(FIELD, "\u{feff}é"), gives_a("é")),
        case("UTF-16LE with a mark", one(FIELD, b"\xff\xfeh\0\xe9\0"), gives_a("hé")),
        case("UTF-16BE with a mark", declared("utf-16", b"\xfe\xff\0h\0\xe9"), gives_a("hé")),
        case("declared UTF-16 with no mark", declared("utf-16", b"h\0i\0"), gives_a("hi")),
        case("a declared charset", declared("\"Shift_JIS\"", b"\x93\xfa\x96\x7b"), gives_a("日本")),
        case("a declared charset whose bytes pass for UTF-8", declared("gbk", b"\xc4\xa3"), gives_a("模")),
        case("UTF-8 labelled as ASCII", declared("US-ASCII", "é".as_bytes()), gives_a("é")),
        case("text in the default charset", one(FIELD, b"\x93caf\xe9\x94"), gives_a("“café”")),
        case("an unknown charset falls to UTF-8", declared("nonsense", "é".as_bytes()), gives_a("é")),
        typed("an unknown charset falls to the request's", "multipart/form-data; boundary=B; charset=koi8-r",
            declared("nonsense", b"\xc1"), gives_a("а")),
        case("text in the _charset_", form(&[part("Content-Disposition: form-data; name=_charset_", "ISO-2022-JP"), part(FIELD, b"\x1b$BF|\x1b(B")]),
            gives(&[("_charset_", "ISO-2022-JP"), ("a", "日")], [])),
        case("file bytes are never converted", one(format!("{FILE}\r\nContent-Type: text/plain; charset=utf-16"), b"\xff\xfeh\0"),
            gives_x(b"\xff\xfeh\0")),
    ]
}

#[rustfmt::skip]
fn fixed_limits() -> Vec<Case> {
    let head_of = |len: usize| one(format!("{FILE}\r\nX:{}", "x".repeat(len - FILE.len() - 8)), "d");
    let preamble_of = |len| [&b"p".repeat(len)[..], b"\r\n", &one(FILE, "d")].concat();
    let epilogue_of = |len| [one(FILE, "d"), b"e".repeat(len)].concat();
    let bounded = |name, len, expected| {
        let boundary = "b".repeat(len);
        typed(name, &format!("multipart/form-data; boundary={boundary}"), format!("--{boundary}\r\n{FILE}\r\n\r\nd\r\n--{boundary}--"), expected)
    };
    let padded = |len| format!("--B\r\n{FILE}\r\n\r\nd\r\n--B--{}\r\n", " ".repeat(len));
    vec![
        case("a head at its limit", head_of(16_384), gives_x("d")),
        case("a head past its limit", head_of(16_385), refused(431, "part_head_too_large", "16384")),
        case("a preamble at its limit", preamble_of(65_536), gives_x("d")),
        case("a preamble past its limit", preamble_of(65_537), refused(413, "preamble_too_large", "65536")),
        case("an epilogue at its limit", epilogue_of(65_536), gives_x("d")),
        case("an epilogue past its limit", epilogue_of(65_537), refused(413, "epilogue_too_large", "65536")),
        bounded("a boundary at its limit", 256, gives_x("d")),
        bounded("a boundary past its limit", 257, refused(400, "invalid_boundary", "256")),
        case("padding at its limit", padded(256), gives_x("d")),
        case("padding past its limit", padded(257), refused(400, "malformed_multipart", "256")),
        case("nesting at its limit", nested(4), gives_x("d")),
        case("nesting past its limit", nested(5), refused(400, "nesting_too_deep", "4")),
    ]
}
