//! The type that a download is given, by its name.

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
        "key" => "application/octet-stream",
        _ => return None,
    })
}

/// Media whose types are left to `mime_guess`.
const OTHER_MEDIA: &str = "3gp aac ac3 avi avif ec3 eac3 flac flv fmp4 gif isma ismv jpeg jpg m2ts m3u \
    mka mkv mov mp2 mp3 mpeg mpg mts mxf oga ogg ogv opus png srt ttml wav weba webm webp";

fn extension(name: &str) -> String {
    let extension = name.rsplit_once('.').map_or("", |(_, extension)| extension);
    extension.to_ascii_lowercase()
}

/// Whether it is a playlist, subtitles or a segment, none of which can begin as gzip does.
pub(crate) fn is_part_of_stream(name: &str) -> bool {
    media_type(&extension(name)).is_some_and(|kind| kind != "application/octet-stream")
}

pub(crate) fn is_media(name: &str) -> bool {
    let extension = extension(name);
    media_type(&extension).is_some() || OTHER_MEDIA.split(' ').any(|known| known == extension)
}

/// Players need a type for media. Anything else that could hold a script gets none.
pub(crate) fn inert_type(name: &str) -> &'static str {
    let extension = extension(name);
    let is_inert = |guess: &&str| {
        let kinds = ["image/", "audio/", "video/"];
        kinds.iter().any(|kind| guess.starts_with(kind)) && !guess.ends_with("xml")
    };
    media_type(&extension)
        .or((extension == "txt").then_some("text/plain"))
        .or_else(|| {
            mime_guess::from_ext(&extension)
                .first_raw()
                .filter(is_inert)
        })
        .unwrap_or("application/octet-stream")
}
