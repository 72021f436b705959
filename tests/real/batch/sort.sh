. "${0%/*}/rounds.sh"

numbers() { seq $round 7 30000; }
rounds numbers | sort --buffer-size=200K --batch-size=4 --output=sorted
