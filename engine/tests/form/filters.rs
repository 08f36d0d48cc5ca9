//! Allowed types and extensions, judged by label, name and content.

use forebay_engine::form::Limits;

use crate::bodies::{FORM, body, parse, part};

const ELF: &[u8] = b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0";
const EXE: &[u8] = b"MZ\x90\0\x03\0\0\0\x04\0\0\0\xff\xff\0\0";
const SCRIPT: &[u8] = b"#!/bin/sh\necho hello\n";
const MP4: &[u8] = b"\0\0\0\x18ftypisom\0\0\x02\0isomiso2";
const SEGMENT: &[u8] = b"\0\0\0\x18stypmsdh\0\0\0\0msdhmsix";
const M4A: &[u8] = b"\0\0\0\x18ftypM4A \0\0\0\0M4A isom";
const MOV: &[u8] = b"\0\0\0\x14ftypqt  \0\0\0\0qt  ";
const HEIC: &[u8] = b"\0\0\0\x18ftypheic\0\0\0\0mif1heic";
const TS: &[u8] = b"\x47\x40\x11\x10\0\x42\xf0\x25\0\x01";
const WEBM: &[u8] = b"\x1a\x45\xdf\xa3\x9f\x42\x82\x84webm";
const PNG: &[u8] = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
const JPEG: &[u8] = b"\xff\xd8\xff\xe0\0\x10JFIF\0";
const TIFF: &[u8] = b"II*\0\x08\0\0\0";
const ZIP: &[u8] = b"PK\x03\x04\x14\0\x06\0";
const GZIP: &[u8] = b"\x1f\x8b\x08\0\0\0\0\0";
const OLE: &[u8] = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0";
const PDF: &[u8] = b"%PDF-1.7\n";
const SVG: &[u8] = b"<?xml version=\"1.0\"?>\n<svg xmlns=\"http://www.w3.org/2000/svg\"/>";
const HTML: &[u8] = b"\n<!DOCTYPE html><script></script>";
const CSV: &[u8] = b"MZ,Mozambique\nBM,Bermuda\n";
const NOISE: &[u8] = b"\x01\x02\x03\x04\x05\x06\x07\x08";
const DOCX: &str = "application/vnd.openxmlformats-officedocument.wordprocessingml.document";
const OCTETS: &str = "application/octet-stream";

/// The refusal's detail, or `None` if the file came through intact.
fn refusal(limits: Limits, filename: &str, label: &str, data: &[u8]) -> Option<String> {
    let body = body(&[part(
        &format!("name=f; filename=\"{filename}\""),
        label,
        data,
    )]);
    match parse(&body, FORM, limits) {
        Ok(form) => {
            assert_eq!(form.get("f")?.bytes().ok().as_deref(), Some(data));
            None
        }
        Err(error) => {
            assert_eq!((error.code(), error.status()), ("type_not_allowed", 415));
            Some(error.to_string())
        }
    }
}

fn types(list: &str) -> Limits {
    Limits::default()
        .allow_types(list.split(','))
        .expect("valid types")
}

#[test]
fn honest_files_of_allowed_types_pass() {
    for (allowed, filename, label, data) in [
        ("video/*", "clip.mp4", "video/mp4", MP4),
        ("Video/MP4", "clip.mp4", "VIDEO/mp4; codecs=avc1", MP4),
        ("video/*", "clip.mp4", OCTETS, MP4),
        ("video/*", "", "", MP4),
        ("video/*", "1.m4s", "video/mp4", SEGMENT),
        ("video/*", "1.ts", OCTETS, TS),
        (
            "video/*",
            "encrypted.ts",
            "video/mp2t",
            b"MZ\x01\xc7\x19\0\x8e",
        ),
        ("video/*", "a.3gp", "video/3gpp", MP4),
        ("video/quicktime", "a.mov", "video/quicktime", MOV),
        ("audio/*", "a.m4a", "audio/x-m4a", M4A),
        ("audio/*", "a.m4a", OCTETS, MP4),
        ("audio/webm", "blob", "audio/webm;codecs=opus", WEBM),
        (
            "image/*",
            "a.heic",
            "application/x-www-form-urlencoded",
            HEIC,
        ),
        ("image/*", "really-a-jpeg.png", "image/png", JPEG),
        ("image/jpg", "a.jpg", "image/jpeg", JPEG),
        ("image/x-nikon-nef", "a.nef", "image/x-nikon-nef", TIFF),
        ("image/svg+xml", "a.svg", "image/svg+xml", SVG),
        ("application/xml", "a.xml", "application/xml", SVG),
        (DOCX, "a.docx", DOCX, ZIP),
        (DOCX, "a.docx", OCTETS, ZIP),
        (DOCX, "locked.docx", DOCX, OLE),
        ("application/msword", "a.doc", "application/msword", OLE),
        (
            "application/zip",
            "a.zip",
            "application/x-zip-compressed",
            ZIP,
        ),
        ("application/x-mine", "a.mine", "application/x-mine", ZIP),
        ("application/x-mine", "a.mine", "application/x-mine", NOISE),
        ("application/pdf", "a.pdf", "application/pdf", PDF),
        ("text/csv", "a.csv", "text/csv", CSV),
        ("text/csv", "a.csv", OCTETS, CSV),
        ("text/csv", "a.csv", "application/vnd.ms-excel", CSV),
        (
            "text/plain",
            "notes.txt",
            "text/plain",
            b"A PDF starts with %PDF-1.7",
        ),
        ("text/plain", "empty.txt", "text/plain", b""),
        ("text/*", "README", OCTETS, CSV),
        ("text/*", "a.py", "text/x-python", SCRIPT),
        (OCTETS, "a.bin", OCTETS, ELF),
        ("image/png,*/*", "clip.mp4", "video/mp4", ELF),
    ] {
        assert_eq!(
            refusal(types(allowed), filename, label, data),
            None,
            "{allowed} {filename} {label}"
        );
    }
}

#[test]
fn a_file_is_refused_by_its_label_or_by_its_content() {
    for (allowed, filename, label, data, mentions) in [
        ("video/*", "clip.mp4", "video/mp4", ELF, "ELF program"),
        ("video/*", "clip.mp4", "video/mp4", EXE, "Windows program"),
        ("video/*", "clip.mp4", "video/mp4", SCRIPT, "script"),
        ("video/*", "clip.mp4", "video/mp4", NOISE, "no known format"),
        ("video/*", "clip.mp4", OCTETS, ELF, "ELF program"),
        ("video/*", "clip.ts", "video/mp2t", ELF, "ELF program"),
        ("video/*", "clip.x", "video/x-anything", ZIP, "ZIP"),
        ("video/*", "clip.mp4", "video/mp4", HEIC, "HEIF"),
        ("video/*", "clip.mp4", "text/html", MP4, "text/html"),
        ("image/png", "a.png", "image/png", JPEG, "JPEG"),
        ("image/*", "a.png", "image/png", HTML, "HTML"),
        ("image/*", "a.svg", "image/svg+xml", HTML, "HTML"),
        ("image/*", "a.png", "image/png", CSV, "plain text"),
        ("image/png", "a.png", "image/png", SVG, "SVG"),
        ("application/pdf", "a.pdf", "application/pdf", ZIP, "ZIP"),
        ("text/csv", "a.csv", "text/csv", EXE, "Windows program"),
        ("text/*", "a.txt", "text/plain", PNG, "PNG"),
    ] {
        let detail =
            refusal(types(allowed).setting_prefix("--"), filename, label, data).unwrap_or_default();
        let rule = format!("--allow-type allows only {allowed}");
        assert!(
            detail.contains(mentions) && detail.ends_with(&rule),
            "{filename} {label}: {detail:?}"
        );
    }
}

#[test]
fn an_extension_must_be_listed_and_fit_the_content() {
    for (allowed, filename, data, passes) in [
        ("mp4", "clip.MP4", MP4, true),
        (".MOV", "clip.mov", MP4, true),
        ("m4a", "a.m4a", MP4, true),
        ("tar.gz", "a.tar.gz", GZIP, true),
        ("docx", "a.docx", ZIP, true),
        ("odt", "a.odt", ZIP, true),
        ("sketch", "a.sketch", ZIP, true),
        ("csv", "a.csv", CSV, true),
        ("svg", "a.svg", SVG, true),
        ("exe", "a.exe", EXE, true),
        ("jpg,png", "a.png", JPEG, true),
        ("png", "a.png", JPEG, false),
        ("mp4", "clip.mp4", ELF, false),
        ("dat", "a.dat", ELF, false),
        ("mp4", "clip.mp4.exe", MP4, false),
        ("mp4", "clipmp4", MP4, false),
        ("mp4", "a.mp4/b", MP4, false),
        ("mp4", "", MP4, false),
    ] {
        let limits = Limits::default().allow_extensions(allowed.split(','));
        let detail = refusal(limits, filename, OCTETS, data);
        assert_eq!(detail.is_none(), passes, "{allowed} {filename}: {detail:?}");
    }
}

#[test]
fn a_restriction_narrows_the_list_and_never_widens_it() {
    let limits = types("image/*")
        .restrict_types(["image/png", "video/mp4"])
        .unwrap();
    assert_eq!(refusal(limits.clone(), "a", "image/png", PNG), None);
    assert!(
        refusal(limits.clone(), "a", "image/jpeg", JPEG)
            .unwrap()
            .contains("this request")
    );
    assert!(
        refusal(limits, "a", "video/mp4", MP4)
            .unwrap()
            .contains("allow_types")
    );
}

#[test]
fn a_file_longer_than_the_sample_comes_through_intact() {
    for len in [1023, 1024, 1025, 5000] {
        let data: Vec<u8> = PNG.iter().copied().cycle().take(len).collect();
        assert_eq!(
            refusal(types("image/png"), "a.png", "image/png", &data),
            None
        );
    }
}

#[test]
fn a_pattern_that_is_not_a_type_is_an_error() {
    for pattern in [
        "",
        "video",
        "*/mp4",
        "video/",
        "video/mp*",
        "a/b/c",
        "text/plain; charset=utf-8",
    ] {
        assert_eq!(
            Limits::default().allow_types([pattern]).unwrap_err().code(),
            "invalid_setting"
        );
    }
}

#[test]
fn a_label_that_says_nothing_leaves_it_to_the_content() {
    for label in [
        "multipart/form-data",
        "multipart/form-data; charset=utf-8",
        "image/*",
        "*/*",
        "image",
        "image/",
        "jpg",
        "undefined",
        "file/jpg",
        "image/unknown",
        "image/null",
        "application/octetstream",
        "application/x-octet-stream",
        "application/force-download",
        "application/x-binary",
        "content/unknown",
        "text/plain",
    ] {
        let verdict = |data| refusal(types("image/jpeg"), "a.jpg", label, data);
        assert_eq!(verdict(JPEG), None, "{label}");
        for data in [ELF, PNG, HTML, NOISE] {
            let detail = verdict(data).unwrap_or_default();
            assert!(detail.contains("by its content"), "{label}: {detail}");
        }
    }
    assert!(refusal(types("image/*"), "a", "image/*", NOISE).is_some());
}

#[test]
fn a_vague_label_still_counts_where_it_is_listed() {
    for label in ["multipart/form-data", "chemical/x-pdb"] {
        assert_eq!(refusal(types(label), "a", label, NOISE), None);
        assert!(refusal(types(label), "a", label, ELF).is_some());
    }
}
