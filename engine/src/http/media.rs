//! The type that a download is given, by its name or by what its client declared.

use std::borrow::Cow;

use crate::multipart::{ContentType, OCTET_STREAM, URLENCODED};

const MAX_TYPE: usize = 127;

/// What encoders send: table 6 of DASH-IF's Live Media Ingest, and the other common containers.
fn media_type(extension: &str) -> Option<&'static str> {
    Some(match extension {
        "m3u8" => "application/vnd.apple.mpegurl",
        "mpd" => "application/dash+xml",
        "ts" => "video/mp2t",
        "m4s" => "video/iso.segment",
        "mp4" | "m4v" | "cmfv" | "init" | "header" => "video/mp4",
        "m4a" | "cmfa" => "audio/mp4",
        "cmft" | "cmfm" => "application/mp4",
        "vtt" | "webvtt" => "text/vtt",
        "key" => OCTET_STREAM,
        _ => return None,
    })
}

fn extension(name: &str) -> String {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    extension.to_ascii_lowercase()
}

/// Whether it is a playlist, subtitles or a segment, none of which can begin as gzip does.
pub(crate) fn is_part_of_stream(name: &str) -> bool {
    media_type(&extension(name)).is_some_and(|kind| kind != OCTET_STREAM)
}

/// Whether it is an HLS playlist or a DASH manifest, which an encoder replaces again and again.
pub(crate) fn is_playlist(name: &str) -> bool {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    extension.eq_ignore_ascii_case("m3u8") || extension.eq_ignore_ascii_case("mpd")
}

fn type_by_name(name: &str) -> Option<&'static str> {
    let extension = extension(name);
    let known = media_type(&extension).or_else(|| mime_guess::from_ext(&extension).first_raw());
    known.filter(|&kind| kind != OCTET_STREAM)
}

/// The essence of the `declared` type, if that says something and `name` does not.
pub(crate) fn type_beyond_name(name: &str, declared: &str) -> Option<String> {
    let declared = ContentType::new(declared.as_bytes());
    let essence = str::from_utf8(declared.essence()).ok()?;
    // curl labels any body as urlencoded.
    let says_something = !declared.is(OCTET_STREAM)
        && !declared.is(URLENCODED)
        && essence.len() <= MAX_TYPE
        && essence.split('/').count() == 2
        && essence
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b"/+-._".contains(&byte));
    (says_something && type_by_name(name).is_none()).then(|| essence.to_ascii_lowercase())
}

/// Whether a `Content-Encoding` names content codings. Some clients put a charset or a transfer encoding there.
pub(crate) fn is_coding(value: &str) -> bool {
    let is_other = |item: &str| {
        ["7bit", "8bit", "binary", "none", "chunked"]
            .iter()
            .any(|other| item.eq_ignore_ascii_case(other))
            || encoding_rs::Encoding::for_label(item.as_bytes()).is_some()
    };
    let is_token = |item: &str| {
        item.bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    value.len() <= MAX_TYPE
        && value
            .split(", ")
            .all(|item| is_token(item) && !is_other(item))
}

/// Players need a type for media. Anything else that could hold a script gets none.
pub(crate) fn inert_type([stored, sent]: [&str; 2], declared: Option<&str>) -> Cow<'static, str> {
    let by_name = |name| match type_by_name(name)? {
        // Source code is plain text too, by `mime_guess`.
        "text/plain" if extension(name) != "txt" => Some(OCTET_STREAM.into()),
        kind => Some(Cow::Borrowed(kind)),
    };
    let kind = by_name(stored)
        .or_else(|| type_beyond_name("", declared?).map(Cow::Owned))
        .or_else(|| by_name(sent));
    kind.filter(|kind| is_inert(kind))
        .unwrap_or(OCTET_STREAM.into())
}

fn is_inert(kind: &str) -> bool {
    match kind.split_once('/').unwrap_or_default() {
        ("image" | "audio" | "video", subtype) => !subtype.ends_with("xml"),
        ("text", subtype) => matches!(subtype, "plain" | "vtt"),
        ("application", subtype) => matches!(subtype, "vnd.apple.mpegurl" | "dash+xml" | "mp4"),
        _ => false,
    }
}
