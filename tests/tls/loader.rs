//! The loader, on what openssl writes and on what people then do to it.

use std::fs;

use amqp_sasl::{
    Error,
    tls::{
        CertificateLoader,
        rustls::pki_types::{CertificateDer, pem::PemObject},
    },
};

use crate::openssl::Folder;

impl Folder {
    pub fn loader(&self, names: &str) -> CertificateLoader {
        names.split(' ').fold(CertificateLoader::new(), |loader, name| loader.file(self.path(name)))
    }

    /// As rustls reads them.
    pub fn expected(&self, names: &str) -> Vec<CertificateDer<'static>> {
        let read = |name| CertificateDer::from_pem_file(self.path(&format!("{name}.pem"))).unwrap();
        names.split(' ').map(read).collect()
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }
}

#[track_caller]
fn assert_invalid<T>(result: Result<T, Error>, words: &str) {
    let Err(error @ Error::Invalid { .. }) = result else { panic!("no error for {words:?}") };
    let shown = format!("{error} {error:?}");
    assert!(shown.contains(words) && !shown.contains("Qz7"), "{words:?} is not in: {error}");
}

#[test]
fn pem_is_read_however_it_was_saved() {
    let folder = Folder::new("saved", "openssl x509 -in middle.pem -text > described.pem");
    let text = folder.text("leaf.key") + &folder.text("described.pem") + &folder.text("leaf.pem");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
    let forms: [Vec<u8>; 16] = [
        text.replace("-----BEGIN", "\u{feff}-----BEGIN").into(),
        utf16(&format!("\u{feff}Zoë 证书\r\n{text}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{text}"), u16::to_be_bytes),
        utf16(&text, u16::to_le_bytes),
        text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        text.replace('\n', "\r\n").into(),
        text.replace('\n', "\r").into(),
        text.replace('\n', " \n\n\t  ").into(),
        text.replace('\n', "").into(),
        text.replace('\n', " ").into(),
        text.replace('\n', "\n> ").into(),
        text.replace(' ', "\u{a0}").into(),
        format!(r#"{{"pem": "{}"}}"#, text.replace('\n', r"\r\n").replace('/', r"\/")).into(),
        text.replace('\n', r"\\n").into(),
        format!("# UNENCRYPTED, from -----BEGIN on\n{text}\x1a").into(),
        [b"Z\xf6e\n", text.as_bytes()].concat(),
    ];
    for (index, form) in forms.iter().enumerate() {
        let loaded = CertificateLoader::new().bytes(form).chain_and_key();
        let (chain, _) = loaded.unwrap_or_else(|error| panic!("form {index}: {error}"));
        assert_eq!(chain, folder.expected("leaf middle"), "form {index}");
    }
}

#[test]
fn roots_are_read_from_every_container() {
    let folder = Folder::new(
        "roots",
        r#"
        cat ca.pem middle.pem > both.pem
        for name in ca middle; do openssl x509 -in $name.pem -outform DER; done > both.der
        openssl crl2pkcs7 -nocrl -certfile both.pem -out both.p7b
        openssl crl2pkcs7 -nocrl -certfile both.pem -outform DER -out der.p7b
        sed s/PKCS7/CERTIFICATE/ both.p7b > mislabelled.p7b
        openssl base64 -in der.p7b -out bare.txt
        openssl base64 -A -in both.pem -out secret.txt
        openssl pkcs12 -export -nokeys -in both.pem -passout pass: -out trust.p12
        (cat both.pem; sed 's/^/# /' leaf.pem) > commented.pem
        (cat both.pem; openssl pkey -in ca.key -aes128 -passout pass:x) > with-key.pem
        (openssl x509 -in ca.pem -addtrust serverAuth -setalias ours
         openssl x509 -in leaf.pem -addreject serverAuth
         openssl x509 -in middle.pem -trustout) > trusted.pem
        openssl x509 -in ca.pem -addtrust emailProtection > mail.pem
        openssl pkcs12 -export -nokeys -in both.pem -passout pass:Qz7 -out locked.p12
        "#,
    );
    let files = "both.pem both.der both.p7b der.p7b mislabelled.p7b bare.txt secret.txt trust.p12 \
                 commented.pem with-key.pem trusted.pem";
    let expected = folder.expected("ca middle");
    for name in files.split(' ').chain(["ca.pem middle.pem"]) {
        let mut roots = folder.loader(name).roots().unwrap_or_else(|error| panic!("{error}"));
        roots.sort_by_key(|root| *root != expected[0]);
        assert_eq!(roots, expected, "{name}");
    }
    assert_eq!(folder.loader("locked.p12").password("Qz7").roots().unwrap(), expected);
    assert_invalid(folder.loader("locked.p12").roots(), "no password was given");
    assert_invalid(folder.loader("mail.pem").roots(), "trust settings");
}

#[test]
fn keys_of_every_kind_and_encoding_find_their_certificate() {
    let folder = Folder::new(
        "keys",
        r#"
        new="-newkey rsa:2048 -nodes"; own rsa
        new="-newkey ed25519 -nodes"; own ed
        for name in rsa ed leaf; do
            openssl pkey -in $name.key -outform DER -out $name.der
            openssl pkcs8 -topk8 -nocrypt -in $name.key -outform DER -out $name.p8
            grep -v -e ----- $name.key > $name.bare
            openssl pkcs8 -topk8 -in $name.key -passout pass:Qz7 -outform DER -out $name.locked
        done
        openssl rsa -in rsa.key -traditional -out rsa.old
        (openssl ecparam -name P-256; openssl ec -in leaf.key) > leaf.old
        cp ed.key ed.old
        "#,
    );
    for name in ["rsa", "ed", "leaf"] {
        for form in ["key", "der", "p8", "bare", "locked", "old"] {
            let loader = folder.loader(&format!("rsa.pem ed.pem leaf.pem {name}.{form}"));
            let loaded = loader.password("Qz7").chain_and_key();
            assert_eq!(loaded.unwrap_or_else(|error| panic!("{error}")).0, folder.expected(name));
        }
    }
}

#[test]
fn encrypted_keys_open_with_their_password_alone() {
    let folder = Folder::new(
        "encrypted",
        r#"
        lock() { name=$1; shift; openssl "$@" -passout pass:Qz7ö -out $name; }
        lock aes.key pkey -in leaf.key -aes256
        lock des.key pkcs8 -topk8 -in leaf.key -v2 des3 -v2prf hmacWithSHA1
        lock v1.key pkcs8 -topk8 -in leaf.key -v1 PBE-SHA1-3DES
        lock scrypt.key pkcs8 -topk8 -in leaf.key -scrypt -scrypt_N 64
        for cipher in aes128 aes192 aes256 des3; do lock old-$cipher.key ec -in leaf.key -$cipher; done
        tr '\n' ' ' < old-aes128.key > flat.key
        lock new.p12 pkcs12 -export -in leaf.pem -inkey leaf.key
        lock rc2.p12 pkcs12 -export -in leaf.pem -inkey leaf.key -legacy
        lock des.p12 pkcs12 -export -in leaf.pem -inkey leaf.key -legacy -descert
        openssl base64 -in rc2.p12 -out vault.txt
        "#,
    );
    let files = "aes.key des.key v1.key scrypt.key old-aes128.key old-aes192.key old-aes256.key \
                 old-des3.key flat.key new.p12 rc2.p12 des.p12 vault.txt";
    for name in files.split(' ') {
        let loader = folder.loader(&format!("leaf.pem {name}"));
        let loaded = loader.clone().password("Qz7ö").chain_and_key();
        assert_eq!(loaded.unwrap_or_else(|error| panic!("{error}")).0, folder.expected("leaf"));
        assert_invalid(loader.chain_and_key(), "no password was given");
        assert_invalid(loader.password("Qz7").chain_and_key(), "password is wrong");
    }
}

#[test]
fn pkcs12_needs_no_password_if_it_has_none() {
    let folder = Folder::new(
        "open",
        r#"
        pack() { openssl pkcs12 -export -in leaf.pem -inkey leaf.key -certfile middle.pem -passout pass: "$@"; }
        pack -out empty.p12
        pack -legacy -out legacy.p12
        pack -nomac -keypbe NONE -certpbe NONE -out bare.p12
        "#,
    );
    for name in ["empty.p12", "legacy.p12", "bare.p12"] {
        for loader in [folder.loader(name), folder.loader(name).password("for another file")] {
            assert_eq!(loader.chain_and_key().unwrap().0, folder.expected("leaf middle"), "{name}");
        }
    }
}

#[test]
fn a_chain_is_put_in_order_without_strangers_or_repeats() {
    let folder = Folder::new(
        "order",
        r#"
        own stranger
        cat stranger.pem stranger.key > stranger.both
        openssl x509 -req -in leaf.csr -CA middle.pem -CAkey middle.key -days 0 -out stale.pem
        sleep 1
        "#,
    );
    for files in [
        "leaf.pem middle.pem ca.pem leaf.key",
        "leaf.key ca.pem middle.pem leaf.pem",
        "middle.pem leaf.pem ca.pem middle.pem leaf.pem ca.pem leaf.key",
        "stranger.both ca.pem stale.pem leaf.pem middle.pem leaf.key",
    ] {
        let (chain, _) = folder.loader(files).chain_and_key().unwrap();
        assert_eq!(chain, folder.expected("leaf middle ca"), "{files}");
    }
}

#[test]
fn the_wrong_file_is_named_for_what_it_is() {
    let folder = Folder::new(
        "wrong",
        r#"
        openssl req -in leaf.csr -outform DER -out request.der
        openssl pkey -in leaf.key -pubout -out public.pem
        openssl pkey -in leaf.key -pubout -outform DER -out public.der
        printf '\376\355\376\355\0\0\0\2' > a.jks
        printf '\316\316\316\316\0\0\0\2' > a.jceks
        printf '\060\200\002\001\003' > ber.p12
        echo > empty
        echo '<html>Not found</html>' > page
        cat leaf.pem leaf.key > both.pem
        cat both.pem ca.pem ca.key > two.pem
        new="-newkey rsa:1024 -nodes"; own weak
        openssl pkcs8 -topk8 -in leaf.key -v1 PBE-SHA1-2DES -passout pass:Qz7 -out v1.key
        openssl ec -in leaf.key -camellia128 -passout pass:Qz7 -out camellia.key
        openssl pkcs12 -export -in both.pem -legacy -certpbe PBE-SHA1-RC4-128 -passout pass:Qz7 -out rc4.p12
        "#,
    );
    for (files, words) in [
        (
            "leaf.csr leaf.key",
            "leaf.csr: it holds no certificate or private key, but a certificate signing",
        ),
        ("request.der leaf.key", "signing request"),
        ("both.pem public.pem", "a public key"),
        ("leaf.pem public.der", "a public key"),
        ("a.jks", "keytool -importkeystore -srckeystore FILE -srcstoretype JKS"),
        ("a.jceks", "-srcstoretype JCEKS"),
        ("empty", "it is empty"),
        ("page", "no certificate or private key in PEM"),
        ("missing", "missing: No such file"),
        ("leaf.pem", "no private key"),
        ("leaf.key", "no certificate"),
        ("leaf.pem ca.key", "ca.key: the private key does not match"),
        ("both.pem ca.key", "does not match"),
        ("two.pem", "several keys"),
        ("weak.pem weak.key", "RSA of 2048"),
        ("leaf.pem v1.key", "openssl pkcs8"),
        ("leaf.pem camellia.key", "openssl pkcs8"),
        ("rc4.p12", "openssl pkcs12"),
        ("ber.p12", "openssl pkcs12"),
    ] {
        assert_invalid(folder.loader(files).password("Qz7").chain_and_key(), words);
    }
    assert_invalid(folder.loader("ca.key").roots(), "a private key, but no certificate");
    assert_invalid(CertificateLoader::new().roots(), "no file");
}

#[test]
fn damage_to_one_block_is_never_passed_over() {
    let folder = Folder::new("damage", "");
    let (good, lines) = (folder.text("ca.pem"), folder.text("leaf.pem"));
    let lines: Vec<_> = lines.split_inclusive('\n').collect();
    let mut damaged = vec![lines.concat().replace("-----", "\u{2014}\u{2013}")];
    for lost in 0..lines.len() {
        damaged.push([&lines[..lost], &lines[lost + 1..]].concat().concat());
    }
    for bad in damaged {
        for text in [format!("{good}{bad}"), format!("{bad}{good}")] {
            assert_invalid(CertificateLoader::new().bytes(text).roots(), "damaged");
        }
    }
    let der = folder.expected("ca").remove(0);
    assert_invalid(CertificateLoader::new().bytes(&der[..der.len() - 1]).roots(), "cut short");
}

#[test]
fn size_and_work_are_limited() {
    let folder = Folder::new(
        "limits",
        r#"
        head -c 4194305 /dev/zero > large
        openssl pkcs8 -topk8 -in leaf.key -iter 1000001 -passout pass:Qz7 -out slow.key
        openssl pkcs12 -export -nokeys -certpbe NONE -in leaf.pem -iter 1000001 -passout pass:Qz7 -out slow.p12
        openssl pkcs8 -topk8 -in leaf.key -scrypt -scrypt_N 256 -passout pass:Qz7 -outform DER -out scrypt.der
        "#,
    );
    let load = |files| folder.loader(files).password("Qz7").chain_and_key();
    assert_invalid(load("large"), "4 MiB");
    assert_invalid(load("leaf.pem slow.key"), "1000000 iterations");
    assert_invalid(load("slow.p12"), "1000000 iterations");
    assert_invalid(
        CertificateLoader::new().bytes(folder.text("leaf.key").repeat(9)).roots(),
        "8 keys",
    );

    // N = 256 and r = 8 become N = 16384 and r = 127, with p = 2.
    let mut key = fs::read(folder.path("scrypt.der")).unwrap();
    let at = key.windows(7).position(|bytes| bytes == [2, 2, 1, 0, 2, 1, 8]).unwrap();
    key[at..at + 10].copy_from_slice(&[2, 2, 64, 0, 2, 1, 127, 2, 1, 2]);
    assert_invalid(folder.loader("leaf.pem").bytes(key).password("Qz7").chain_and_key(), "256 MiB");
}

#[test]
fn neither_key_nor_password_is_shown() {
    let key = Folder::new("shown", "").text("leaf.key");
    let body = key.lines().nth(1).unwrap();
    let loader = CertificateLoader::new().file(&key).bytes(&key).password("Qz7");
    let shown = format!("{loader:?} {:?}", loader.chain_and_key().unwrap_err());
    assert!(shown.contains("given as its name") && !shown.contains(body) && !shown.contains("Qz7"));
}

#[test]
fn a_changed_byte_never_makes_a_certificate_vanish_or_the_loader_panic() {
    let folder = Folder::new(
        "changed",
        r#"
        for name in ca middle; do openssl x509 -in $name.pem -outform DER; done > both.der
        openssl pkcs8 -topk8 -in leaf.key -scrypt -scrypt_N 2 -scrypt_r 1 -passout pass:Qz7 -outform DER -out scrypt.der
        openssl pkcs12 -export -in leaf.pem -inkey leaf.key -legacy -nomac -iter 1 -passout pass:Qz7 -out all.p12
        "#,
    );
    for name in ["both.der", "scrypt.der", "all.p12"] {
        let original = fs::read(folder.path(name)).unwrap();
        for at in 0..original.len() {
            for flip in [0x01, 0x02, 0x80] {
                let mut bytes = original.clone();
                bytes[at] ^= flip;
                let loader = CertificateLoader::new().bytes(bytes).password("Qz7");
                if name == "both.der" {
                    assert!(loader.roots().ok().is_none_or(|roots| roots.len() == 2), "{at}");
                } else if let Ok((chain, _)) = loader.file(folder.path("leaf.pem")).chain_and_key()
                {
                    assert!(chain.len() <= 2, "{name} at {at}");
                }
            }
        }
    }
}
