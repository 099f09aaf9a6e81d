//! Setting a damaged folder's files aside.
//!
//! They are kept for an operator to look at, until the next time. A flag file exists while they
//! move, so that a crash cannot leave a part of them that looks whole.

use std::io;

use super::fs::Fs;
use super::name::Name;

/// Starts or finishes setting the files aside. Afterwards the folder counts as empty.
pub(super) fn set_aside(fs: &dyn Fs) -> io::Result<()> {
    let flag = Name::SettingAside.to_string();
    let mut names = fs.list()?;
    names.sort();
    if !names.contains(&flag) {
        for earlier in names.iter().filter(|name| Name::is_aside(name)) {
            fs.remove(earlier)?;
        }
        fs.sync_dir()?;
        fs.create(&flag)?;
    }
    fs.sync_dir()?;
    let ours = names.iter().filter_map(|name| Name::parse(name));
    for name in ours.filter(|name| name.holds_data()) {
        fs.rename(&name.to_string(), &name.aside())?;
    }
    fs.sync_dir()?;
    fs.remove(&flag)?;
    fs.sync_dir()
}
