//! Checks that each link in a packaged page leads to a packaged file, and works in rustdoc too.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn packaged_files() -> BTreeSet<PathBuf> {
    let list = ["package", "--list", "--allow-dirty", "--offline", "--package", "amqp-sasl"];
    let output = Command::new(env!("CARGO")).args(list).current_dir(root()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap().lines().map(PathBuf::from).collect()
}

/// Returns the label and the target of each line such as `[label]: target`.
fn definitions(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.lines().filter_map(|line| line.strip_prefix('[')?.split_once("]: "))
}

fn inline_targets(page: &str) -> impl Iterator<Item = &str> {
    page.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0))
}

fn has_heading(page: &str, anchor: &str) -> bool {
    let headings = page.lines().filter_map(|line| line.strip_prefix('#')?.split_once(' '));
    headings
        .map(|(_, title)| title.to_lowercase().replace([',', '\''], "").replace(' ', "-"))
        .any(|it| it == anchor)
}

#[test]
fn packaged_pages_link_only_to_packaged_files_and_their_headings() {
    let (files, mut links) = (packaged_files(), 0);
    let pages = files.iter().filter(|path| path.extension().is_some_and(|it| it == "md"));
    for page in pages.filter(|path| !path.starts_with("src")) {
        let text = read(page);
        let targets = inline_targets(&text).chain(definitions(&text).map(|(_, target)| target));
        for target in targets.filter(|target| !target.starts_with("https://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let path = match file.strip_prefix("../") {
                Some(from_root) => from_root.into(),
                None if file.is_empty() => page.clone(),
                None => page.with_file_name(file),
            };
            assert!(files.contains(&path), "{page:?} links to {target}, which is not packaged");
            assert!(anchor.is_empty() || has_heading(&read(path), anchor), "{page:?}: {target}");
            links += 1;
        }
    }
    assert!(links > 80, "only {links} links were found");
}

#[test]
fn the_manual_module_has_every_page_and_every_link() {
    let (module, redirects) = (read("src/manual/mod.rs"), read("src/manual/links.md"));
    let mut labels = BTreeSet::new();
    for entry in fs::read_dir(root().join("docs")).unwrap() {
        let page = entry.unwrap().path();
        let (name, text) = (page.file_stem().unwrap().to_str().unwrap(), read(&page));
        assert!(module.contains(&format!("    {name}")), "the module lacks {name}");
        for target in inline_targets(&text) {
            assert!(
                target.starts_with('#') || target.contains("://"),
                "{name}: give {target} a label"
            );
        }
        labels.extend(definitions(&text).map(|(label, _)| label.to_owned()));
    }
    assert_eq!(labels, definitions(&redirects).map(|(label, _)| label.to_owned()).collect());
}
