//! The text files to count.

use anyhow::{Context, Result, ensure};
use atoll_client::decode_text;
use bytesize::ByteSize;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

/// All text is held in memory, so files past these bounds are skipped, with a note.
const MAX_TEXT_BYTES: usize = 256 << 20;
const MAX_FILES: usize = 100_000;
const MAX_NOTES: usize = 10;
/// Small texts are cut finer than large ones, so that every node gets some.
const PIECES_WANTED: usize = 200;
const PIECE_BYTES: (usize, usize) = (256, 32 << 10);

#[derive(Default)]
pub struct Corpus {
    texts: Vec<String>,
    bytes: usize,
    skipped: usize,
}

impl Corpus {
    pub fn read(paths: &[PathBuf]) -> Result<Self> {
        let mut corpus = Self::default();
        for path in paths {
            let metadata = fs::metadata(path);
            let metadata = metadata.with_context(|| format!("cannot read {}", path.display()))?;
            corpus.visit(path, metadata.is_dir());
        }
        if corpus.skipped > MAX_NOTES {
            say!("Skipped {} more files", corpus.skipped - MAX_NOTES);
        }
        let has_words = corpus.texts().any(|text| text.contains(char::is_alphabetic));
        ensure!(has_words, "found no words to count; name a folder that holds text files");
        Ok(corpus)
    }

    pub fn texts(&self) -> impl Iterator<Item = &str> {
        self.texts.iter().map(String::as_str)
    }

    /// The texts, in pieces that each fit one call.
    pub fn pieces(&self) -> Vec<&str> {
        let size = (self.bytes / PIECES_WANTED).clamp(PIECE_BYTES.0, PIECE_BYTES.1);
        self.texts().flat_map(|text| split(text, size)).collect()
    }

    fn visit(&mut self, path: &Path, is_folder: bool) {
        if let Err(error) = if is_folder { self.add_folder(path) } else { self.add_file(path) } {
            self.skipped += 1;
            if self.skipped <= MAX_NOTES {
                say!("Skipped {path:?}: {error}");
            }
        }
    }

    /// Links to folders are not followed, since they can form a loop.
    fn add_folder(&mut self, path: &Path) -> Result<()> {
        let mut entries = fs::read_dir(path)?.collect::<Result<Vec<_>, _>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        for entry in entries {
            if entry.file_name() != ".git" {
                self.visit(&entry.path(), entry.file_type()?.is_dir());
            }
        }
        Ok(())
    }

    fn add_file(&mut self, path: &Path) -> Result<()> {
        let (metadata, room) = (fs::metadata(path)?, MAX_TEXT_BYTES.saturating_sub(self.bytes));
        ensure!(metadata.is_file(), "it is not a plain file");
        ensure!(
            metadata.len() <= room as u64 && self.texts.len() < MAX_FILES,
            "the demo takes up to {MAX_FILES} files and {} of text",
            ByteSize(MAX_TEXT_BYTES as u64)
        );
        let mut bytes = Vec::new();
        File::open(path)?.take(room as u64).read_to_end(&mut bytes)?;
        let text = decode_text(&bytes)?;
        self.bytes += text.len();
        self.texts.push(text);
        Ok(())
    }
}

impl std::fmt::Display for Corpus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "the words of {} files ({})", self.texts.len(), ByteSize(self.bytes as u64))
    }
}

/// Cuts at the end of the first word that reaches `size` bytes.
fn split(mut text: &str, size: usize) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let least = text.ceil_char_boundary(size);
        let word_end = text[least..].find(|character: char| !character.is_alphabetic());
        let (piece, rest) = text.split_at(word_end.map_or(text.len(), |end| least + end));
        text = rest;
        Some(piece).filter(|piece| !piece.is_empty())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_end_between_words() {
        assert_eq!(split("été à слово", 1).collect::<Vec<_>>(), ["été", " à", " слово"]);
    }

    #[test]
    fn unicode_text_is_read_and_other_files_and_loops_are_skipped() {
        let folder = tempfile::tempdir().unwrap();
        let files: [&[u8]; 4] = [b"\xc3\xa9", b"\xff\xfe\xe9\0", b"\xe9", b"\x89PNG\r\n\x1a\n\0"];
        for (name, bytes) in files.iter().enumerate() {
            fs::write(folder.path().join(name.to_string()), bytes).unwrap();
        }
        std::os::unix::fs::symlink(folder.path(), folder.path().join("loop")).unwrap();
        let corpus = Corpus::read(&[folder.path().into()]).unwrap();
        assert_eq!((corpus.texts, corpus.skipped), (vec!["é".to_owned(); 2], 3));
    }
}
