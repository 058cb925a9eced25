//! Lists the Ruby launcher's files, so that a new one cannot be left out of the binary.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("ruby/cluster");
    println!("cargo::rerun-if-changed={}", directory.display());
    let mut entries = Vec::new();
    for file in fs::read_dir(directory)? {
        let file = file?;
        if file.path().extension() == Some("rb".as_ref()) {
            entries.push(format!("({:?}, include_str!({:?}))", file.file_name(), file.path()));
        }
    }
    entries.sort();
    let out_dir = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    fs::write(Path::new(&out_dir).join("ruby_files.rs"), format!("&[{}]", entries.join(",")))
}
