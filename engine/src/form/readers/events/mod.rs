//! The server's view of a decoder: whole fields, and files as runs of bytes in place.

use std::mem;

use crate::form::rules::decoder::{BytesAt, Decoder, PartEvent};
use crate::form::rules::head::PartHead;
use crate::multipart::{Error, Location};

#[derive(Debug)]
pub(crate) enum FormEvent<'d, 'i> {
    /// A whole field, decoded and within the limits.
    Field {
        name: String,
        value: String,
    },
    /// A file has passed the filters. `first` is a preview: all of its bytes still follow.
    FileBegin {
        head: PartHead,
        first: &'d [u8],
    },
    /// File bytes in the caller's input, in the longest run that it allows.
    Data(&'i [u8]),
    /// File bytes that were held back, or decoded from base64 or quoted-printable.
    Buffered(&'d [u8]),
    FileEnd,
    /// A file is skipped: in place of `FileBegin` for its type, or of `FileEnd` for its size.
    Rejected {
        head: PartHead,
        error: Error,
    },
}

impl Decoder {
    /// The next event, moving `input` past the bytes used. `None` means that it is used up.
    pub(crate) fn next<'d, 'i: 'd>(
        &'d mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<FormEvent<'d, 'i>>, Error> {
        while let Some(step) = self.step(input)? {
            let is_file = self.head().is_file();
            return Ok(Some(match step {
                PartEvent::Begin(_) if !is_file => continue,
                PartEvent::Data(bytes) if !is_file => {
                    let mut field = mem::take(&mut self.field);
                    field.extend(self.bytes(bytes));
                    self.field = field;
                    continue;
                }
                PartEvent::End if !is_file => {
                    let (field, head) = (mem::take(&mut self.field), self.head());
                    let value = head.charsets.owned_text(field);
                    FormEvent::Field {
                        name: head.name().to_owned(),
                        value,
                    }
                }
                PartEvent::Begin(first) => FormEvent::FileBegin {
                    head: self.head().clone(),
                    first: self.bytes(first),
                },
                PartEvent::Data(BytesAt::Payload(Location::Input(bytes))) => FormEvent::Data(bytes),
                PartEvent::Data(bytes) => FormEvent::Buffered(self.bytes(bytes)),
                PartEvent::End => FormEvent::FileEnd,
                PartEvent::Rejected(error) => FormEvent::Rejected {
                    head: self.take_head(),
                    error,
                },
            }));
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests;
