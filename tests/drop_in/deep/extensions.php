<?php
// Works PHP's usual extensions. Each is deep-bound, and trades blocks with PHP or with libc.
$text = str_repeat("Grüße, 世界! ", 500);
for ($round = 0; $round < 20; $round++) {
    $document = new DOMDocument();
    $document->loadXML("<list>" . str_repeat("<item>$text</item>", 10) . "</list>");
    $database = new PDO("sqlite::memory:");
    $database->exec("create table t(x)");
    $database->prepare("insert into t values (?)")->execute([$text]);
    $results = [
        (new DOMXPath($document))->evaluate("count(//item)"),
        count(simplexml_load_string($document->saveXML())->item),
        $database->query("select length(x) from t")->fetchColumn(),
        mb_strlen(mb_strtoupper($text)),
        strlen(iconv("UTF-8", "UTF-16LE", $text)),
        trim(substr(transliterator_transliterate("Any-Latin; Latin-ASCII", $text), 0, 16)),
        (new finfo(FILEINFO_MIME_TYPE))->buffer($document->saveXML()),
    ];
}
echo implode("|", $results), "\n";
