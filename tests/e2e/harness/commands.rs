//! Runs the commands that end by themselves, such as `weir check`.

use std::fs;
use std::process::Command;

use tempfile::TempDir;

use super::{tool, weir};

/// Returns the exit status, and standard output followed by standard error.
pub fn run(command: &mut Command) -> (i32, String) {
    let output = command.output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

/// Runs `weir` with these arguments on a folder of these files.
pub fn run_on_files(files: &[(&str, &str)], arguments: &str) -> (i32, String) {
    let folder = TempDir::new().unwrap();
    files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
    run(weir(&format!("{arguments} .")).current_dir(&folder))
}

/// Asserts that a real Envoy accepts this config and finds nothing deprecated in it.
#[track_caller]
pub fn validate_bootstrap(bootstrap: &str) {
    let (status, log) = run(tool("envoy").args(["--mode", "validate", "--config-yaml", bootstrap]));
    assert!(status == 0 && !log.to_lowercase().contains("deprecated"), "{log}\n{bootstrap}");
}

/// Returns the paths of the files in `examples/`.
pub fn examples() -> Vec<String> {
    let files = fs::read_dir("examples")
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.is_file());
    files.map(|path| path.display().to_string()).collect()
}
