"""Which method runs next. Each says what it requires and what it expects to cost, and `contest.py` orders them."""
