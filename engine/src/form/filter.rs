//! The lists of allowed types and extensions, and the judgement of a file against them.
//!
//! A file passes if what it claims to be is allowed, and its content either fits that claim or is
//! of an allowed kind itself. A label that says nothing is replaced by what name and content say.

use super::{
    head::PartHead,
    signature::{self, Class, Format, Sample, type_matches},
};
use crate::multipart::{ContentType, Error, Kind, is_token, quoted};

const UNKNOWN: &str = "application/octet-stream";

#[derive(Clone, Debug, Default)]
pub(super) struct Filter {
    /// Lower case, as all of these are. Empty allows all.
    types: Vec<String>,
    restrictions: Vec<Vec<String>>,
    /// Each with its leading dot.
    extensions: Vec<String>,
}

impl Filter {
    pub(super) fn allow_types(
        self,
        types: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, Error> {
        Ok(Self {
            types: patterns(types)?,
            ..self
        })
    }

    pub(super) fn restrict_types(
        mut self,
        types: impl IntoIterator<Item: AsRef<str>>,
    ) -> Result<Self, Error> {
        self.restrictions
            .extend(Some(patterns(types)?).filter(|list| !list.is_empty()));
        Ok(self)
    }

    pub(super) fn allow_extensions(self, extensions: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let dotted = |text: &str| format!(".{}", text.trim().trim_start_matches(['*', '.']));
        let extensions = extensions
            .into_iter()
            .map(|text| dotted(text.as_ref()).to_lowercase());
        Self {
            extensions: extensions.collect(),
            ..self
        }
    }

    pub(super) fn allows_all(&self) -> bool {
        self.types.is_empty() && self.restrictions.is_empty() && self.extensions.is_empty()
    }

    pub(super) fn check(&self, head: &PartHead, first: &[u8], prefix: &str) -> Result<(), Error> {
        let file = Evidence::new(head, first);
        let refuse = |fault: String, setting: &str, list: &[String]| {
            let (file, list) = (head.described(), list.join(", "));
            Kind::TypeNotAllowed.error(format!("{file} {fault}; {setting} allows only {list}"))
        };
        let setting = |method: &str, flag: &str| match prefix {
            "" => method.to_owned(),
            _ => format!("{prefix}{flag}"),
        };
        if let Some(fault) = file.fault_by_type(&self.types) {
            return Err(refuse(
                fault,
                &setting("allow_types", "allow-type"),
                &self.types,
            ));
        }
        for list in &self.restrictions {
            if let Some(fault) = file.fault_by_type(list) {
                return Err(refuse(fault, "this request", list));
            }
        }
        match file.fault_by_extension(&self.extensions) {
            Some(fault) => Err(refuse(
                fault,
                &setting("allow_extensions", "allow-ext"),
                &self.extensions,
            )),
            None => Ok(()),
        }
    }
}

fn patterns(types: impl IntoIterator<Item: AsRef<str>>) -> Result<Vec<String>, Error> {
    let word =
        |text: &str| !text.is_empty() && text.bytes().all(|byte| is_token(byte) && byte != b'*');
    let mut patterns = Vec::new();
    let mut all = false;
    for text in types {
        let pattern = text.as_ref().trim().to_ascii_lowercase();
        match pattern.split_once('/') {
            Some(("*", "*")) => all = true,
            Some((top, sub)) if word(top) && (sub == "*" || word(sub)) => {
                patterns.push(canonical(&pattern).to_owned());
            }
            _ => {
                return Err(Kind::InvalidSetting.error(format!(
                    "{} is not a media type such as image/png or video/*",
                    quoted(text.as_ref())
                )));
            }
        }
    }
    Ok(if all { Vec::new() } else { patterns })
}

/// What is known of a file when its first bytes have come.
struct Evidence {
    /// `None` if the client sent none, or one that clients send for anything.
    label: Option<String>,
    filename: String,
    format: Option<&'static Format>,
    is_text: bool,
}

impl Evidence {
    fn new(head: &PartHead, first: &[u8]) -> Self {
        let sample = Sample::new(first);
        let essence =
            ContentType::new(head.content_type().unwrap_or_default().as_bytes()).essence();
        let label = String::from_utf8_lossy(essence).to_ascii_lowercase();
        let filename = head.filename().unwrap_or_default().to_lowercase();
        let says_nothing = match label.as_str() {
            "" | UNKNOWN | "binary/octet-stream" | "application/x-www-form-urlencoded" => true,
            // What browsers call a CSV file where Excel is installed.
            "application/vnd.ms-excel" => filename.ends_with(".csv"),
            _ => false,
        };
        Self {
            label: (!says_nothing).then(|| canonical(&label).to_owned()),
            filename,
            format: sample.format(),
            is_text: sample.is_text,
        }
    }

    fn extension(&self) -> &str {
        self.filename
            .rsplit_once('.')
            .map_or("", |(_, extension)| extension)
    }

    fn types_by_name(&self) -> impl Iterator<Item = &'static str> {
        mime_guess::from_ext(self.extension())
            .iter_raw()
            .map(canonical)
    }

    fn type_by_content(&self) -> &'static str {
        match self.format {
            Some(format) => format.usual_type(),
            None if self.is_text => "text/plain",
            None => UNKNOWN,
        }
    }

    /// Whether an honest file of the type `claim` could start as this one does.
    fn fits(&self, claim: &str) -> bool {
        let Some(format) = self.format else {
            return !signature::is_signed(claim);
        };
        if format.has_type(claim) {
            return true;
        }
        let top = claim.split_inclusive('/').next().unwrap_or_default();
        let is_media = matches!(top, "image/" | "audio/" | "video/");
        let is_text = top == "text/" || claim.ends_with("json") || claim.ends_with("xml");
        !signature::is_signed(claim)
            && match format.class {
                Class::Program => false,
                Class::Text => !is_media,
                Class::Binary if is_media => format.types().any(|own| own.starts_with(top)),
                Class::Binary => !is_text,
            }
    }

    fn fault_by_type(&self, patterns: &[String]) -> Option<String> {
        let allowed = |media_type: &str| {
            patterns.is_empty()
                || patterns
                    .iter()
                    .any(|pattern| type_matches(pattern, media_type))
        };
        let Some(label) = &self.label else {
            let passes = allowed(UNKNOWN)
                || allowed(self.type_by_content())
                || self
                    .types_by_name()
                    .any(|claim| allowed(claim) && self.fits(claim));
            return (!passes).then(|| format!("is {} by its content", self.content()));
        };
        if !allowed(label) {
            return Some(format!("is labelled {}", quoted(label)));
        }
        let passes = self.fits(label) || allowed(self.type_by_content());
        (!passes).then(|| {
            format!(
                "is labelled {} but its content is {}",
                quoted(label),
                self.content()
            )
        })
    }

    fn fault_by_extension(&self, extensions: &[String]) -> Option<String> {
        if extensions.is_empty() {
            return None;
        }
        if !extensions
            .iter()
            .any(|extension| self.filename.ends_with(extension))
        {
            return Some("has no allowed extension".to_owned());
        }
        let mut own = self.format.into_iter().flat_map(Format::extensions);
        let mut claims = self.types_by_name().peekable();
        let passes = own.any(|own| extensions.iter().any(|allowed| allowed[1..] == *own))
            || (claims.peek().is_none() && self.fits(UNKNOWN))
            || claims.any(|claim| self.fits(claim));
        (!passes).then(|| {
            format!(
                "is {} by its content, not what its extension says",
                self.content()
            )
        })
    }

    fn content(&self) -> &'static str {
        match self.format {
            Some(format) => format.description,
            None if self.is_text => "plain text",
            None => "data of no known format",
        }
    }
}

/// One name for the types that go by several.
fn canonical(media_type: &str) -> &str {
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
