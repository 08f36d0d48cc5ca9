//! The lists of allowed types and extensions, and the judgement of a file against them.
//!
//! A file passes if what it claims to be is allowed, and its content either fits that claim or is
//! of an allowed kind itself. A label that says nothing is replaced by what name and content say.

use std::fmt::Display;

use super::label::{Label, canonical, is_word};
use super::signature::{self, Class, Format, Sample, type_matches};
use crate::form::rules::head::PartHead;
use crate::multipart::{Error, ErrorKind, OCTET_STREAM, quoted};

#[derive(Clone, Debug, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub(crate) struct Filter {
    /// All three hold lower case. An empty list allows all.
    pub(crate) types: Vec<String>,
    restrictions: Vec<Vec<String>>,
    /// Each with its leading dot.
    pub(crate) extensions: Vec<String>,
}

impl Filter {
    pub(crate) fn restrict(&mut self, patterns: Vec<String>) {
        if !patterns.is_empty() {
            self.restrictions.push(patterns);
        }
    }

    pub(crate) fn allows_all(&self) -> bool {
        self.types.is_empty() && self.restrictions.is_empty() && self.extensions.is_empty()
    }

    /// Without its `first` bytes, a file fails only if no content could make it pass.
    pub(crate) fn check(
        &self,
        head: &PartHead,
        first: Option<&[u8]>,
        prefix: &str,
    ) -> Result<(), Error> {
        let file = FileClues::new(head, first);
        let refuse = |fault: Option<String>, setting: &dyn Display, list: &[String]| {
            let Some(fault) = fault else { return Ok(()) };
            let (file, list) = (head.described(), list.join(", "));
            Err(ErrorKind::TypeNotAllowed
                .error(format!("{file} {fault}; {setting} allows only {list}")))
        };
        let [of_types, of_extensions] = match prefix {
            "" => ["allow_types", "allow_extensions"],
            _ => ["allow-type", "allow-ext"],
        };
        let fault = file.fault_by_type(&self.types);
        refuse(fault, &format_args!("{prefix}{of_types}"), &self.types)?;
        for list in &self.restrictions {
            refuse(file.fault_by_type(list), &"this request", list)?;
        }
        let fault = file.fault_by_extension(&self.extensions);
        refuse(
            fault,
            &format_args!("{prefix}{of_extensions}"),
            &self.extensions,
        )
    }
}

pub(crate) fn dotted(extensions: impl IntoIterator<Item: AsRef<str>>) -> Vec<String> {
    let dotted = |text: &str| format!(".{}", text.trim().trim_start_matches(['*', '.']));
    Vec::from_iter(
        extensions
            .into_iter()
            .map(|text| dotted(text.as_ref()).to_lowercase()),
    )
}

pub(crate) fn patterns(types: impl IntoIterator<Item: AsRef<str>>) -> Result<Vec<String>, Error> {
    let mut patterns = Vec::new();
    let mut all = false;
    for text in types {
        let pattern = text.as_ref().trim().to_ascii_lowercase();
        match pattern.split_once('/') {
            Some(("*", "*")) => all = true,
            Some((top, sub)) if is_word(top) && (sub == "*" || is_word(sub)) => {
                patterns.push(canonical(&pattern).to_owned());
            }
            _ => {
                return Err(ErrorKind::InvalidSetting.error(format!(
                    "{} is not a media type such as image/png or video/*",
                    quoted(text.as_ref())
                )));
            }
        }
    }
    Ok(if all { Vec::new() } else { patterns })
}

/// What is known of a file.
struct FileClues {
    label: Label,
    filename: String,
    has_content: bool,
    format: Option<&'static Format>,
    is_text: bool,
}

impl FileClues {
    fn new(head: &PartHead, first: Option<&[u8]>) -> Self {
        let sample = Sample::new(first.unwrap_or_default());
        let filename = head.filename().unwrap_or_default().to_lowercase();
        Self {
            label: Label::new(head.content_type().unwrap_or_default(), &filename),
            filename,
            has_content: first.is_some(),
            format: sample.format(),
            is_text: sample.is_text,
        }
    }

    fn types_by_name(&self) -> impl Iterator<Item = &'static str> {
        let (_, extension) = self.filename.rsplit_once('.').unwrap_or_default();
        mime_guess::from_ext(extension).iter_raw().map(canonical)
    }

    fn type_by_content(&self) -> &'static str {
        match self.format {
            Some(format) => format.usual_type(),
            None if self.is_text => "text/plain",
            None => OCTET_STREAM,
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
        match &self.label {
            Label::Firm(label) if !allowed(label) => Some(format!("is labelled {}", quoted(label))),
            _ if !self.has_content || allowed(self.type_by_content()) => None,
            Label::Firm(label) | Label::Vague(label) if allowed(label) && self.fits(label) => None,
            Label::Firm(label) => Some(format!(
                "is labelled {} but its content is {}",
                quoted(label),
                self.content()
            )),
            Label::Vague(_) | Label::Absent => {
                let passes = allowed(OCTET_STREAM)
                    || self
                        .types_by_name()
                        .any(|claim| allowed(claim) && self.fits(claim));
                (!passes).then(|| format!("is {} by its content", self.content()))
            }
        }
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
        let passes = !self.has_content
            || own.any(|own| extensions.iter().any(|allowed| allowed[1..] == *own))
            || (claims.peek().is_none() && self.fits(OCTET_STREAM))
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
