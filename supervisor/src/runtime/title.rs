//! Changes what `ps` shows of this process.

use std::ffi::CStr;
use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;

use nix::sys::prctl;
use procfs::process::Process;

/// Names a fork, which would otherwise look like a second parent.
pub(super) fn set(title: &CStr) {
    let _ = prctl::set_name(title);
    rewrite_arguments(|arguments| {
        let length = title.count_bytes().min(arguments.len().saturating_sub(1));
        arguments.fill(0);
        arguments[..length].copy_from_slice(&title.to_bytes()[..length]);
    });
}

/// Every user of the host can read a process's arguments.
pub(crate) fn hide_passwords() {
    rewrite_arguments(|arguments| arguments.split_mut(|byte| *byte == 0).for_each(mask_secrets));
}

/// Masks the credentials and the query of a URL.
fn mask_secrets(argument: &mut [u8]) {
    let Some(scheme_end) = argument.windows(3).position(|window| window == b"://") else { return };
    let rest = &mut argument[scheme_end + 3..];
    let query = rest.iter().position(|byte| *byte == b'?');
    if let Some(at) = rest.iter().rposition(|byte| *byte == b'@') {
        rest[..at].fill(b'*');
    }
    if let Some(query) = query {
        rest[query + 1..].fill(b'*');
    }
}

fn rewrite_arguments(edit: impl FnOnce(&mut [u8])) -> Option<()> {
    let original = fs::read("/proc/self/cmdline").ok()?;
    let mut arguments = original.clone();
    edit(&mut arguments);
    if arguments == original {
        return None;
    }
    let address = Process::myself().ok()?.stat().ok()?.arg_start?;
    OpenOptions::new()
        .write(true)
        .open("/proc/self/mem")
        .ok()?
        .write_all_at(&arguments, address)
        .ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_secrets_are_masked() {
        for (argument, shown) in [
            ("--redis-url=redis://u:p@ss@host:1/0", "--redis-url=redis://******@host:1/0"),
            ("unix:///r.sock?pass=x", "unix:///r.sock?******"),
            ("redis://host:6379/2", "redis://host:6379/2"),
            ("mail@example", "mail@example"),
        ] {
            let mut bytes = argument.as_bytes().to_vec();
            super::mask_secrets(&mut bytes);
            assert_eq!(String::from_utf8(bytes).unwrap(), shown);
        }
    }
}
