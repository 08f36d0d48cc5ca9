//! Recognises a file's format by its first bytes, and knows which types may honestly be in it.
//!
//! Formats are families, because containers are shared: a ZIP may be a DOCX, and an MP4 may be
//! audio. A signature short enough to start a sentence counts only if the bytes are not text.

use memchr::memmem;

use Class::{Binary, Program, Text};

/// How much of a file is looked at.
pub(crate) const SAMPLE_BYTES: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Class {
    /// Passes only for what it is.
    Program,
    /// May also be a type that is not listed here, as many private formats are ZIP files.
    Binary,
    /// May also be any other kind of text.
    Text,
}

pub(super) struct Format {
    pub(super) description: &'static str,
    pub(super) class: Class,
    /// Types that always have a signature, separated by spaces. A final `*` matches any ending.
    signed_types: &'static str,
    /// Types that may be in this format or in none that is known.
    other_types: &'static str,
    /// The usual one first.
    extensions: &'static str,
    matches: fn(&Sample<'_>) -> bool,
}

impl Format {
    pub(super) fn types(&self) -> impl Iterator<Item = &'static str> {
        self.signed_types
            .split_whitespace()
            .chain(self.other_types.split_whitespace())
    }

    /// The type of a file about which nothing but the content is known.
    pub(super) fn usual_type(&self) -> &'static str {
        self.types().next().unwrap_or_default()
    }

    pub(super) fn extensions(&self) -> impl Iterator<Item = &'static str> {
        self.extensions.split_whitespace()
    }

    pub(super) fn has_type(&self, media_type: &str) -> bool {
        self.types()
            .any(|pattern| type_matches(pattern, media_type))
    }
}

pub(super) fn type_matches(pattern: &str, media_type: &str) -> bool {
    match pattern.strip_suffix('*') {
        Some(prefix) => media_type.starts_with(prefix),
        None => pattern == media_type,
    }
}

/// Whether every file of this type starts with a signature that is known here.
pub(super) fn is_signed(media_type: &str) -> bool {
    let mut signed = FORMATS
        .iter()
        .flat_map(|format| format.signed_types.split_whitespace());
    signed.any(|pattern| type_matches(pattern, media_type))
}

pub(crate) struct Sample<'a> {
    bytes: &'a [u8],
    pub(super) is_text: bool,
}

impl<'a> Sample<'a> {
    pub(crate) fn new(first: &'a [u8]) -> Self {
        let bytes = &first[..first.len().min(SAMPLE_BYTES)];
        let binary = |byte: &u8| matches!(byte, 0..=8 | 0x0e..=0x1a | 0x1c..=0x1f);
        let utf16 = bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff");
        Self {
            bytes,
            is_text: utf16 || !bytes.iter().any(binary),
        }
    }

    pub(super) fn format(&self) -> Option<&'static Format> {
        FORMATS.iter().find(|format| (format.matches)(self))
    }

    /// Some binary formats, such as PDF, start as text.
    pub(crate) fn is_only_text(&self) -> bool {
        self.is_text && self.format().is_none_or(|format| format.class == Text)
    }

    fn at(&self, offset: usize, signatures: &[&[u8]]) -> bool {
        let rest = self.bytes.get(offset..).unwrap_or_default();
        signatures
            .iter()
            .any(|signature| rest.starts_with(signature))
    }

    fn starts(&self, signatures: &[&[u8]]) -> bool {
        self.at(0, signatures)
    }

    fn binary_at(&self, offset: usize, signatures: &[&[u8]]) -> bool {
        !self.is_text && self.at(offset, signatures)
    }

    fn riff(&self, form: &[u8]) -> bool {
        self.starts(&[b"RIFF", b"RIFX", b"RF64", b"BW64"]) && self.at(8, &[form])
    }

    fn brand(&self, brands: &[&[u8]]) -> bool {
        self.binary_at(4, &[b"ftyp"]) && self.at(8, brands)
    }

    fn contains(&self, text: &[u8]) -> bool {
        memmem::find(self.bytes, text).is_some()
    }

    fn markup(&self, openings: &[&[u8]]) -> bool {
        let text = self
            .bytes
            .strip_prefix(b"\xef\xbb\xbf")
            .unwrap_or(self.bytes)
            .trim_ascii_start();
        let opens = |opening: &&[u8]| {
            text.get(..opening.len())
                .is_some_and(|start| start.eq_ignore_ascii_case(opening))
        };
        openings.iter().any(opens)
    }
}

const fn format(
    description: &'static str,
    class: Class,
    [signed_types, other_types, extensions]: [&'static str; 3],
    matches: fn(&Sample<'_>) -> bool,
) -> Format {
    Format {
        description,
        class,
        signed_types,
        other_types,
        extensions,
        matches,
    }
}

/// The first match wins.
#[rustfmt::skip]
static FORMATS: &[Format] = &[
    format("an ELF program", Program,
        ["", "application/x-executable application/x-elf application/x-sharedlib \
              application/x-pie-executable application/x-object application/x-core application/vnd.appimage",
         "elf so o ko bin out run appimage core"],
        |s| s.starts(&[b"\x7fELF"])),
    format("a Windows program", Program,
        ["", "application/vnd.microsoft.portable-executable application/x-msdownload \
              application/x-dosexec application/x-msdos-program application/x-ms-dos-executable",
         "exe dll sys scr com efi ocx pyd"],
        // Two bytes alone would turn up in one encrypted file of 65,536.
        |s| s.starts(&[b"MZ\x90\0"]) || (s.starts(&[b"MZ"]) && s.bytes.windows(2).take(64).any(|pair| pair == [0, 0]))),
    format("a Mach-O or Java program", Program,
        ["", "application/x-mach-binary application/java-vm application/x-java", "dylib class bundle so o bin"],
        |s| s.starts(&[b"\xfe\xed\xfa\xce", b"\xfe\xed\xfa\xcf", b"\xce\xfa\xed\xfe", b"\xcf\xfa\xed\xfe",
                       b"\xca\xfe\xba\xbe"])),
    format("a WebAssembly program", Program, ["application/wasm", "", "wasm"], |s| s.starts(&[b"\0asm"])),
    format("a script", Text, ["", "application/x-sh", "sh"], |s| s.starts(&[b"#!/", b"#! /"])),
    format("a PHP script", Text, ["", "application/x-httpd-php", "php"], |s| s.markup(&[b"<?php"])),

    format("a PNG image", Binary, ["image/png image/apng", "", "png apng"],
        |s| s.starts(&[b"\x89PNG\r\n\x1a\n"])),
    format("a JPEG image", Binary, ["image/jpeg", "video/x-motion-jpeg", "jpg jpeg jpe jfif mjpg"],
        |s| s.starts(&[b"\xff\xd8\xff"])),
    format("a GIF image", Binary, ["image/gif", "", "gif"], |s| s.starts(&[b"GIF87a", b"GIF89a"])),
    format("a WebP image", Binary, ["image/webp", "", "webp"], |s| s.riff(b"WEBP")),
    format("a TIFF image", Binary, ["image/tiff", "", "tif tiff dng"],
        |s| s.starts(&[b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"])),
    format("a BMP image", Binary, ["image/bmp", "", "bmp dib"],
        |s| s.binary_at(0, &[b"BM"]) && s.at(15, &[b"\0\0\0"])),
    format("an AVIF image", Binary, ["image/avif", "image/heif", "avif"], |s| s.brand(&[b"avif", b"avis"])),
    format("a HEIF image", Binary, ["image/heic image/heif", "image/avif", "heic heif hif"],
        |s| s.brand(&[b"hei", b"hev", b"mif1", b"msf1"])),
    format("a Canon raw image", Binary, ["", "image/x-canon-cr3", "cr3"], |s| s.brand(&[b"crx "])),

    format("MP4 audio", Binary, ["audio/mp4", "video/mp4 audio/aac", "m4a m4b mp4"],
        |s| s.brand(&[b"M4A ", b"M4B ", b"M4P "])),
    format("a QuickTime movie", Binary, ["video/quicktime", "video/mp4", "mov qt"], |s| s.brand(&[b"qt  "])),
    format("an MP4 file", Binary,
        ["video/mp4", "audio/mp4 video/quicktime application/mp4 video/iso.segment audio/aac",
         "mp4 m4v m4a m4s mov 3gp 3g2 cmfv cmfa"],
        |s| s.binary_at(4, &[b"ftyp", b"styp", b"moov", b"moof", b"mdat", b"sidx", b"emsg", b"prft",
                             b"free", b"skip", b"wide", b"pnot"])),
    format("a WebM file", Binary, ["video/webm audio/webm", "video/x-matroska audio/x-matroska", "webm weba"],
        |s| s.starts(&[b"\x1a\x45\xdf\xa3"]) && s.contains(b"webm")),
    format("a Matroska file", Binary, ["video/x-matroska audio/x-matroska", "video/webm audio/webm", "mkv mka"],
        |s| s.starts(&[b"\x1a\x45\xdf\xa3"])),
    format("an AVI video", Binary, ["video/x-msvideo", "", "avi"], |s| s.riff(b"AVI ")),
    format("a Flash video", Binary, ["video/x-flv", "", "flv"], |s| s.starts(&[b"FLV\x01"])),
    format("an Ogg video", Binary, ["video/ogg", "application/ogg", "ogv ogg"],
        |s| s.starts(&[b"OggS\0"]) && s.contains(b"\x80theora")),
    format("an Ogg file", Binary, ["audio/ogg application/ogg", "video/ogg", "ogg oga opus spx"],
        |s| s.starts(&[b"OggS\0"])),
    format("WAV audio", Binary, ["audio/wav", "", "wav"], |s| s.riff(b"WAVE")),
    format("FLAC audio", Binary, ["audio/flac", "", "flac"], |s| s.binary_at(0, &[b"fLaC"])),
    // A FLAC or AAC file may start with an ID3 tag too.
    format("MP3 audio", Binary, ["", "audio/mpeg audio/flac", "mp3"],
        |s| s.starts(&[b"ID3\x02", b"ID3\x03", b"ID3\x04"])),

    format("a ZIP archive", Binary,
        ["application/zip application/epub+zip application/java-archive \
          application/vnd.android.package-archive application/vnd.openxmlformats-officedocument.*",
         "image/openraster", "zip"],
        |s| s.starts(&[b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08"])),
    // A password turns a DOCX or XLSX into one of these.
    format("an Office document", Binary,
        ["", "application/x-ole-storage application/vnd.openxmlformats-officedocument.*", ""],
        |s| s.starts(&[b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"])),
    format("a gzip file", Binary, ["application/gzip", "", "gz tgz svgz"], |s| s.starts(&[b"\x1f\x8b\x08"])),
    format("a bzip2 file", Binary, ["application/x-bzip2", "", "bz2"],
        |s| s.starts(&[b"BZh"]) && s.at(4, &[b"1AY&SY", b"\x17\x72\x45\x38"])),
    format("an xz file", Binary, ["application/x-xz", "", "xz"], |s| s.starts(&[b"\xfd7zXZ\0"])),
    format("a Zstandard file", Binary, ["", "application/zstd", "zst"], |s| s.starts(&[b"\x28\xb5\x2f\xfd"])),
    format("a 7-Zip archive", Binary, ["application/x-7z-compressed", "", "7z"],
        |s| s.starts(&[b"7z\xbc\xaf\x27\x1c"])),
    format("a RAR archive", Binary, ["application/vnd.rar", "", "rar"], |s| s.starts(&[b"Rar!\x1a\x07"])),
    format("a tar archive", Binary, ["", "application/x-tar", "tar"], |s| s.binary_at(257, &[b"ustar"])),
    // Readers take a PDF whose header comes late, but text that mentions one is not a PDF.
    format("a PDF document", Binary, ["application/pdf", "", "pdf ai"],
        |s| s.markup(&[b"%PDF-"]) || (!s.is_text && s.contains(b"%PDF-"))),

    format("an HTML page", Text, ["", "text/html application/xhtml+xml", "html htm"],
        |s| s.markup(&[b"<!doctype html", b"<html", b"<head", b"<body", b"<script"])),
    format("an SVG image", Text, ["", "image/svg+xml", "svg"],
        |s| s.markup(&[b"<svg", b"<?xml", b"<!"]) && s.contains(b"<svg")),
    format("an XML document", Text, ["", "application/xml image/svg+xml", "xml"], |s| s.markup(&[b"<?xml"])),
];
