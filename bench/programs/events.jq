# Summarise a log of events by user and by tag.
(group_by(.user) | map({user: .[0].user, bytes: (map(.bytes) | add), pages: (map(.path | split("/")[1]) | unique)})
  | sort_by(-.bytes) | .[:10]),
([.[] | {tag: .tags[], path}] | group_by(.tag) | map({key: .[0].tag, value: length}) | from_entries),
(map(. + {bytes: (.bytes * 2)} | tojson | length) | add)
