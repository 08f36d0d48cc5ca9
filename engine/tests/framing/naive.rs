//! The oracle: a parser that sees the whole body and goes line by line, and the real parser driven
//! to the same kind of result. The fuzz targets include this file too.

use forebay_engine::multipart::{Error, Event, Parser};

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Body {
    pub(crate) preamble: Vec<u8>,
    pub(crate) parts: Vec<Part>,
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct Part {
    pub(crate) headers: Vec<(Vec<u8>, Vec<u8>)>,
    pub(crate) data: Vec<u8>,
}

/// `None` for a malformed body. It knows no limits, so bodies must keep within them.
pub(crate) fn naive(boundary: &[u8], body: &[u8]) -> Option<Body> {
    if body.is_empty() {
        return Some(Body::default());
    }
    let mut lines: Vec<&[u8]> = body.split_inclusive(|&byte| byte == b'\n').collect();
    let first = lines
        .iter()
        .position(|line| closes(boundary, line).is_some())?;
    let eol = ending(lines[first]);
    let before = lines[..first].concat();
    let preamble = without_ending(&before).to_vec();
    let mut parts = Vec::new();
    let mut at = first;
    while closes(boundary, lines[at]) == Some(false) {
        let find_next = |lines: &[&[u8]]| {
            (at + 1..lines.len()).find(|&next| {
                lines[next - 1].ends_with(eol) && closes(boundary, lines[next]).is_some()
            })
        };
        // The line ending that a camera leaves out is put in.
        if let Some((line, offset)) = declared_end(&lines[at + 1..], eol) {
            let line = at + 1 + line;
            let (data, rest) = lines[line].split_at(offset);
            if closes(boundary, rest).is_some() && find_next(&lines).is_none_or(|next| next > line)
            {
                lines.splice(line..=line, [data, eol, rest]);
            }
        }
        let next = find_next(&lines)?;
        if !ending(lines[next]).is_empty() && ending(lines[next]) != eol {
            return None;
        }
        parts.push(part(&lines[at + 1..next], eol)?);
        at = next;
    }
    (!parts.is_empty() || preamble.trim_ascii().is_empty()).then_some(Body { preamble, parts })
}

/// The line, and the offset in it, at which the part that `lines` start with ends by its own word.
fn declared_end(lines: &[&[u8]], eol: &[u8]) -> Option<(usize, usize)> {
    let blank = lines.iter().position(|line| *line == eol)?;
    let headers = part(&lines[..=blank], eol)?.headers;
    let (_, value) = headers
        .iter()
        .find(|(name, _)| name.eq_ignore_ascii_case(b"content-length"))?;
    let mut left: usize = str::from_utf8(value).ok()?.parse().ok()?;
    for (number, line) in lines.iter().enumerate().skip(blank + 1) {
        if left < line.len() {
            return Some((number, left));
        }
        left -= line.len();
    }
    None
}

fn ending(line: &[u8]) -> &[u8] {
    &line[without_ending(line).len()..]
}

fn without_ending(line: &[u8]) -> &[u8] {
    line.strip_suffix(b"\r\n")
        .or(line.strip_suffix(b"\n"))
        .unwrap_or(line)
}

/// Whether a delimiter line is the closing one; `None` for any other line.
fn closes(boundary: &[u8], line: &[u8]) -> Option<bool> {
    let rest = line.strip_prefix(b"--")?.strip_prefix(boundary)?;
    let (rest, closing) = rest
        .strip_prefix(b"--")
        .map_or((rest, false), |rest| (rest, true));
    let padding = rest.iter().take_while(|byte| b" \t".contains(byte)).count();
    match &rest[padding..] {
        b"\r\n" | b"\n" => Some(closing),
        b"" | b"\r" if closing => Some(true),
        _ => None,
    }
}

fn part(lines: &[&[u8]], eol: &[u8]) -> Option<Part> {
    let blank = lines.iter().position(|line| *line == eol)?;
    let mut headers: Vec<(Vec<u8>, Vec<u8>)> = Vec::new();
    for line in &lines[..blank] {
        let text = without_ending(line);
        if ending(line) != eol || text.contains(&b'\r') || text.starts_with(b"--") {
            return None;
        }
        if b" \t".contains(text.first()?) {
            headers.last_mut()?.1.extend(text);
            continue;
        }
        let colon = text
            .iter()
            .position(|&byte| byte == b':')
            .filter(|&colon| colon > 0)?;
        let allowed = |byte: &u8| byte.is_ascii_graphic() && !br#""(),/;<=>?@[\]{}"#.contains(byte);
        text[..colon].iter().all(allowed).then_some(())?;
        headers.push((text[..colon].to_vec(), text[colon + 1..].to_vec()));
    }
    for (_, value) in &mut headers {
        *value = value.trim_ascii().to_vec();
    }
    let data = lines[blank + 1..].concat();
    Some(Part {
        headers,
        data: data.strip_suffix(eol).unwrap_or_default().to_vec(),
    })
}

pub(crate) fn streamed<'a>(
    boundary: &[u8],
    pieces: impl IntoIterator<Item = &'a [u8]>,
) -> Result<Body, Error> {
    let mut parser = Parser::new(boundary)?;
    let (mut parts, mut open) = (Vec::new(), Part::default());
    for piece in pieces.into_iter().map(Some).chain([None]) {
        if piece.is_none() {
            parser.finish();
        }
        let mut input = piece.unwrap_or_default();
        while let Some(event) = parser.next_event(&mut input)? {
            match event {
                Event::PartBegin(headers) => {
                    open.headers = headers
                        .map(|(name, value)| (name.into(), value.into()))
                        .collect();
                }
                Event::Data(bytes) | Event::Buffered(bytes) => {
                    assert!(!bytes.is_empty());
                    open.data.extend(bytes);
                }
                _ => parts.push(std::mem::take(&mut open)),
            }
        }
        assert!(input.is_empty());
    }
    Ok(Body {
        preamble: parser.preamble().to_vec(),
        parts,
    })
}
