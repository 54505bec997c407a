//! Files made by the `openssl` command, in a folder for each test.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// `signed NAME ISSUER EXTENSIONS` and `own NAME [FLAGS]` write NAME.pem and NAME.key. There is
/// always the chain ca, middle, leaf.
const PRELUDE: &str = r#"
set -e
new="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
host="subjectAltName=DNS:localhost,IP:127.0.0.1"
own() {
    name=$1; shift
    openssl req -x509 $new -days 30 -subj /CN=$name -keyout $name.key -out $name.pem "$@"
}
signed() {
    printf "$3\n" > $1.ext
    openssl req -new $new -subj /CN=$1 -keyout $1.key -out $1.csr
    openssl x509 -req -in $1.csr -CA $2.pem -CAkey $2.key -days 30 -extfile $1.ext -out $1.pem
}
own ca
signed middle ca basicConstraints=CA:TRUE
signed leaf middle $host
"#;

pub struct Folder(PathBuf);

impl Folder {
    pub fn new(name: &str, script: &str) -> Self {
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join("certificates").join(name);
        let _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).unwrap();
        let script = format!("{PRELUDE}{script}");
        let output = Command::new("sh").args(["-c", &script]).current_dir(&path).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        Self(path)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.join(name).to_str().unwrap().into()
    }
}
