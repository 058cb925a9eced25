//! Puts each Lua script together: `parts/common.lua`, then the script with every line of the form
//! `--include NAME` replaced by `parts/NAME.lua`.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/lua");
    println!("cargo::rerun-if-changed={}", directory.display());
    let out_dir = env::var_os("OUT_DIR").ok_or(io::ErrorKind::NotFound)?;
    let part = |name: &str| fs::read_to_string(directory.join(format!("parts/{name}.lua")));
    for file in fs::read_dir(&directory)? {
        let file = file?;
        if file.path().extension() == Some("lua".as_ref()) {
            let mut script = part("common")?;
            for line in fs::read_to_string(file.path())?.lines() {
                script += &match line.trim().strip_prefix("--include ") {
                    Some(name) => part(name)?,
                    None => format!("{line}\n"),
                };
            }
            fs::write(Path::new(&out_dir).join(file.file_name()), script)?;
        }
    }
    Ok(())
}
