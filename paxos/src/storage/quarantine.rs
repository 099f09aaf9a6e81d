//! Quarantines the files of a damaged folder: renames them to end in `.aside`.
//!
//! They are kept for an operator to look at, until the next quarantine. A flag file exists while
//! they are renamed, so that a crash cannot leave a part of them that looks whole.

use std::io;

use super::fs::Fs;
use super::name::Name;

/// Starts or finishes the quarantine. Afterwards the folder counts as empty.
pub(super) fn quarantine(fs: &dyn Fs) -> io::Result<()> {
    let flag = Name::QuarantineFlag.to_string();
    let mut names = fs.list()?;
    names.sort();
    if !names.contains(&flag) {
        for earlier in names.iter().filter(|name| Name::is_quarantined(name)) {
            fs.remove(earlier)?;
        }
        fs.sync_dir()?;
        fs.create(&flag)?;
    }
    fs.sync_dir()?;
    let ours = names.iter().filter_map(|name| Name::parse(name));
    for name in ours.filter(|name| name.holds_data()) {
        fs.rename(&name.to_string(), &name.quarantined())?;
    }
    fs.sync_dir()?;
    fs.remove(&flag)?;
    fs.sync_dir()
}
