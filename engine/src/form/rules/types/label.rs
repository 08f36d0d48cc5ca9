//! What a file's `Content-Type` is worth as evidence of what it is.

use crate::multipart::{ContentType, OCTET_STREAM, URLENCODED, is_token};

/// IANA's top-level types for single files.
const TOP_LEVEL_TYPES: [&str; 10] = [
    "application",
    "audio",
    "example",
    "font",
    "haptics",
    "image",
    "message",
    "model",
    "text",
    "video",
];

pub(super) enum Label {
    /// None was sent, or one that is no file's type, such as `image/*`.
    Absent,
    /// One that clients send for anything. It may be meant, but is never held against the file.
    Vague(String),
    /// The client's word for what the file is.
    Firm(String),
}

impl Label {
    /// `filename` is in lower case, and so is the result.
    pub(super) fn new(content_type: &str, filename: &str) -> Self {
        let essence = ContentType::new(content_type.as_bytes()).essence();
        let label = String::from_utf8_lossy(essence).to_ascii_lowercase();
        let (top, sub) = label.split_once('/').unwrap_or_default();
        let is_absent = match label.as_str() {
            OCTET_STREAM | "binary/octet-stream" | URLENCODED => true,
            // What browsers call a CSV file where Excel is installed.
            "application/vnd.ms-excel" => filename.ends_with(".csv"),
            _ => !is_word(top) || !is_word(sub),
        };
        // text/plain is many libraries' default.
        let is_vague = !TOP_LEVEL_TYPES.contains(&top)
            || label == "text/plain"
            || ["unknown", "binary", "null", "undefined"].contains(&sub.trim_start_matches("x-"))
            || sub.starts_with("octet")
            || sub.ends_with("-stream") && top == "application"
            || sub.trim_start_matches("x-").trim_start_matches("force-") == "download";
        match canonical(&label).to_owned() {
            _ if is_absent => Self::Absent,
            label if is_vague => Self::Vague(label),
            label => Self::Firm(label),
        }
    }
}

/// Whether `text` can be either half of a type.
pub(super) fn is_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| is_token(byte) && byte != b'*')
}

/// One name for the types that go by several.
pub(super) fn canonical(media_type: &str) -> &str {
    match media_type {
        "image/jpg" | "image/pjpeg" => "image/jpeg",
        "image/x-png" => "image/png",
        "image/x-ms-bmp" | "image/x-bmp" => "image/bmp",
        "audio/mp3" => "audio/mpeg",
        "audio/m4a" | "audio/x-m4a" => "audio/mp4",
        "audio/x-wav" | "audio/wave" | "audio/vnd.wave" => "audio/wav",
        "audio/x-flac" => "audio/flac",
        "video/avi" | "video/msvideo" | "video/vnd.avi" => "video/x-msvideo",
        "video/matroska" => "video/x-matroska",
        "video/vnd.dlna.mpeg-tts" => "video/mp2t",
        "application/x-zip-compressed" | "application/x-zip" => "application/zip",
        "application/x-gzip" => "application/gzip",
        "application/x-rar-compressed" | "application/x-rar" => "application/vnd.rar",
        "application/x-pdf" => "application/pdf",
        other => other,
    }
}
