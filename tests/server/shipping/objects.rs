//! A bucket in memory, as S3's API reference describes it. It checks no signature.

use std::collections::BTreeMap;
use std::time::SystemTime;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use sha2::Digest;

use super::wire::{Answer, Call};

pub(super) const CRC: &str = "x-amz-checksum-crc64nvme";
pub(super) const SHA256: &str = "x-amz-checksum-sha256";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Support {
    #[default]
    Full,
    Ignored,
    Refused,
    /// For conditions: a tag matches only without its quotes.
    Unquoted,
    /// For checksums: those of parts are ignored.
    NotInParts,
    /// For checksums: none is taken beside an MD5.
    Alone,
}

#[derive(Clone)]
pub(super) struct Object {
    pub(super) bytes: Vec<u8>,
    /// Its type and its metadata.
    pub(super) headers: BTreeMap<String, String>,
    etag: String,
    pub(super) modified: SystemTime,
}

struct Upload {
    begun_by: Call,
    parts: BTreeMap<usize, Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Objects {
    pub(super) by_key: BTreeMap<String, Object>,
    uploads: BTreeMap<String, Upload>,
    begun: usize,
    pub(super) conditions: Support,
    pub(super) crc: Support,
    /// What it makes of a key.
    pub(super) fold: Option<fn(&str) -> String>,
    /// As in SeaweedFS, an object destroys those at the keys above it, and a folder's key takes none.
    pub(super) is_tree: bool,
}

pub(super) fn own(status: u16, body: impl Into<Vec<u8>>) -> Answer {
    let now = httpdate::fmt_http_date(SystemTime::now());
    Answer::new(status, body)
        .with("x-amz-request-id", "1")
        .with("date", now)
}

pub(super) fn error(status: u16, code: &str) -> Answer {
    let xml =
        format!("<?xml version=\"1.0\"?>\n<Error><Code>{code}</Code><Message>no</Message></Error>");
    own(status, xml)
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

fn crc(bytes: &[u8]) -> [u8; 8] {
    crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Nvme, bytes).to_be_bytes()
}

/// By the name of its algorithm, or of its header.
fn checksum(name: &str, bytes: &[u8]) -> String {
    match name {
        CRC | "CRC64NVME" => BASE64_STANDARD.encode(crc(bytes)),
        _ => BASE64_STANDARD.encode(sha2::Sha256::digest(bytes)),
    }
}

fn etag(bytes: &[u8]) -> String {
    format!("\"{:x}\"", u64::from_be_bytes(crc(bytes)))
}

impl Objects {
    pub(super) fn open_uploads(&self) -> usize {
        self.uploads.len()
    }

    pub(super) fn apply(&mut self, call: &Call) -> Answer {
        self.try_apply(call).unwrap_or_else(|failure| failure)
    }

    pub(super) fn folded(&self, key: &str) -> String {
        self.fold.map_or(key.into(), |fold| fold(key))
    }

    fn first_key(&self, prefix: &str) -> Option<&String> {
        let prefix = self.folded(prefix);
        let (key, _) = self.by_key.range(prefix.clone()..).next()?;
        key.starts_with(&prefix).then_some(key)
    }

    fn try_apply(&mut self, call: &Call) -> Result<Answer, Answer> {
        let key = call
            .path
            .strip_prefix("/b/")
            .ok_or(error(404, "NoSuchBucket"))?;
        let key = &*self.folded(key);
        let (id, no_upload) = (call.query.get("uploadId"), || error(404, "NoSuchUpload"));
        let declares_crc = call.header("x-amz-checksum-algorithm") == Some("CRC64NVME");
        if self.crc == Support::Refused && (declares_crc || call.header(CRC).is_some()) {
            let message = "<Message>Unsupported header x-amz-checksum-crc64nvme</Message>";
            return Err(own(
                400,
                format!("<Error><Code>InvalidArgument</Code>{message}</Error>"),
            ));
        }
        match (&*call.method, id) {
            ("GET", _) if call.query.contains_key("list-type") => {
                let key = self.first_key(&call.query["prefix"]);
                let entry = key.map_or(String::new(), |key| {
                    format!("<Contents><Key>{}</Key></Contents>", escape(key))
                });
                Ok(own(
                    200,
                    format!("<ListBucketResult><Name>b</Name>{entry}</ListBucketResult>"),
                ))
            }
            ("GET" | "HEAD", _) => self.read(key, call),
            ("PUT", None) => {
                let answer = self.check_body(call)?;
                self.store(key, call, call, call.body.to_vec())
                    .map(|()| answer)
            }
            ("PUT", Some(id)) => {
                let answer = self.check_body(call)?;
                let parts = &mut self.uploads.get_mut(id).ok_or_else(no_upload)?.parts;
                parts.insert(
                    call.query["partNumber"].parse().unwrap(),
                    call.body.to_vec(),
                );
                Ok(answer)
            }
            ("POST", None) => {
                self.begun += 1;
                let upload = Upload {
                    begun_by: call.clone(),
                    parts: BTreeMap::new(),
                };
                self.uploads.insert(format!("a+b&{}=", self.begun), upload);
                let id = format!("<UploadId>a+b&amp;{}=</UploadId>", self.begun);
                Ok(own(
                    200,
                    format!("<InitiateMultipartUploadResult>{id}</InitiateMultipartUploadResult>"),
                ))
            }
            ("POST", Some(id)) => {
                let upload = self.uploads.get(id).ok_or_else(no_upload)?;
                let (begun_by, bytes) = (upload.begun_by.clone(), self.join(upload, call)?);
                self.store(key, call, &begun_by, bytes)?;
                self.uploads.remove(id);
                let key = escape(key);
                let root = "CompleteMultipartUploadResult";
                Ok(own(
                    200,
                    format!("<?xml version=\"1.0\"?>\n  <{root}><Key>{key}</Key></{root}>"),
                ))
            }
            ("DELETE", Some(id)) => self
                .uploads
                .remove(id)
                .map(|_| own(204, ""))
                .ok_or_else(no_upload),
            _ => {
                self.check_condition(key, call)?;
                self.by_key.remove(key);
                Ok(own(204, ""))
            }
        }
    }

    fn read(&self, key: &str, call: &Call) -> Result<Answer, Answer> {
        let object = self.by_key.get(key).ok_or(error(404, "NoSuchKey"))?;
        let (len, range) = (object.bytes.len(), call.header("range"));
        let answer = match range.and_then(|range| range.strip_prefix("bytes=")?.split_once('-')) {
            Some(_) if len == 0 => return Err(error(416, "InvalidRange")),
            Some((first, last)) => {
                let bytes = &object.bytes[first.parse().unwrap()..=last.parse().unwrap()];
                own(206, bytes).with("content-range", format!("bytes {first}-{last}/{len}"))
            }
            None => own(200, object.bytes.clone()),
        };
        let answer = answer.with("etag", &object.etag);
        let answer = answer.with("last-modified", httpdate::fmt_http_date(object.modified));
        Ok(object
            .headers
            .iter()
            .fold(answer, |answer, (name, value)| answer.with(name, value)))
    }

    fn check_body(&self, call: &Call) -> Result<Answer, Answer> {
        let (body, mut answer) = (&call.body[..], own(200, "").with("etag", etag(&call.body)));
        // As in SeaweedFS, a signed body is not held against its signature.
        let mut checks = Vec::new();
        let md5 = call.header("content-md5");
        checks.extend(md5.map(|sum| sum == BASE64_STANDARD.encode(md5::Md5::digest(body))));
        let is_known = match self.crc {
            Support::NotInParts => !call.query.contains_key("partNumber"),
            support => support != Support::Ignored,
        };
        for name in [CRC, SHA256].into_iter().filter(|_| is_known) {
            let Some(sum) = call.header(name) else {
                continue;
            };
            checks.push(sum == checksum(name, body));
            answer = answer.with(name, sum);
        }
        if self.crc == Support::Alone && checks.len() > 1 {
            let message = "<Message>Only one checksum may be given</Message>";
            return Err(own(
                400,
                format!("<Error><Code>InvalidRequest</Code>{message}</Error>"),
            ));
        }
        match checks.iter().all(|&is_right| is_right) {
            true => Ok(answer),
            false => Err(error(400, "BadDigest")),
        }
    }

    fn join(&self, upload: &Upload, call: &Call) -> Result<Vec<u8>, Answer> {
        let xml = String::from_utf8_lossy(&call.body);
        let algorithm = upload.begun_by.header("x-amz-checksum-algorithm");
        let algorithm = algorithm.filter(|_| self.crc == Support::Full);
        let is_listed = |(number, bytes): (&usize, &Vec<u8>)| {
            let sum = algorithm.map_or(String::new(), |name| {
                format!("<Checksum{name}>{}</Checksum{name}>", checksum(name, bytes))
            });
            xml.contains(&format!(
                "<ETag>{}</ETag><PartNumber>{number}</PartNumber>{sum}</Part>",
                etag(bytes)
            ))
        };
        match upload.parts.iter().all(is_listed)
            && xml.matches("<Part>").count() == upload.parts.len()
        {
            true => Ok(upload.parts.values().cloned().collect::<Vec<_>>().concat()),
            false => Err(error(400, "InvalidPart")),
        }
    }

    fn check_condition(&self, key: &str, call: &Call) -> Result<(), Answer> {
        let (wanted, is_create) = (
            call.header("if-match"),
            call.header("if-none-match").is_some(),
        );
        let found = self.by_key.get(key).map(|object| match self.conditions {
            Support::Unquoted => object.etag.trim_matches('"'),
            _ => &object.etag,
        });
        match self.conditions {
            _ if wanted.is_none() && !is_create => Ok(()),
            Support::Ignored => Ok(()),
            Support::Refused => Err(error(501, "NotImplemented")),
            _ if found == wanted => Ok(()),
            _ if found.is_none() => Err(error(404, "NoSuchKey")),
            _ => Err(error(412, "PreconditionFailed")),
        }
    }

    fn store(
        &mut self,
        key: &str,
        call: &Call,
        labelled: &Call,
        bytes: Vec<u8>,
    ) -> Result<(), Answer> {
        self.check_condition(key, call)?;
        if self.is_tree {
            if self.first_key(&format!("{key}/")).is_some() {
                return Err(error(412, "PreconditionFailed"));
            }
            self.by_key
                .retain(|above, _| !key.starts_with(&format!("{above}/")));
        }
        let mut headers = labelled.headers.clone();
        headers.retain(|name, _| {
            matches!(&**name, "content-type" | "content-disposition")
                || name.starts_with("x-amz-meta-")
        });
        let object = Object {
            etag: etag(&bytes),
            bytes,
            headers,
            modified: SystemTime::now(),
        };
        self.by_key.insert(key.into(), object);
        Ok(())
    }
}
