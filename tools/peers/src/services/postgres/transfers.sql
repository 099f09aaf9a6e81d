-- Spare room in each page lets an update leave the index alone.
CREATE TABLE account (
    id bigint PRIMARY KEY, balance bigint, debits bigint, credits bigint
) WITH (fillfactor = 50);
CREATE TABLE transfer (
    id bigint PRIMARY KEY, payer bigint, payee bigint, amount bigint, made timestamptz
);

CREATE FUNCTION transfer(id_ bigint, payer_ bigint, payee_ bigint, amount_ bigint)
RETURNS int LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO transfer VALUES (id_, payer_, payee_, amount_, now());
    -- The higher id is locked first. That rules out deadlocks, and holds a hot account least long.
    IF payee_ > payer_ THEN
        UPDATE account SET balance = balance + amount_, credits = credits + 1 WHERE id = payee_;
        IF NOT FOUND THEN RAISE EXCEPTION 'no such account'; END IF;
    END IF;
    UPDATE account SET balance = balance - amount_, debits = debits + 1
        WHERE id = payer_ AND balance >= amount_;
    IF NOT FOUND OR payee_ = payer_ THEN RAISE EXCEPTION 'refused'; END IF;
    IF payee_ < payer_ THEN
        UPDATE account SET balance = balance + amount_, credits = credits + 1 WHERE id = payee_;
        IF NOT FOUND THEN RAISE EXCEPTION 'no such account'; END IF;
    END IF;
    RETURN 0;
END $$;

CREATE FUNCTION effects(class text) RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM transfer';

-- 1: the total is conserved. 2: each account is what the kept transfers make of it.
CREATE FUNCTION broken_condition() RETURNS int LANGUAGE sql AS $$
SELECT CASE
    WHEN (SELECT sum(balance - 1000000000) FROM account) <> 0 THEN 1
    WHEN EXISTS (
        SELECT FROM account
        LEFT JOIN (SELECT payer AS id, count(*), sum(amount) FROM transfer GROUP BY 1) paid USING (id)
        LEFT JOIN (SELECT payee AS id, count(*), sum(amount) FROM transfer GROUP BY 1) got USING (id)
        WHERE (balance, debits, credits) <> (
            1000000000 - coalesce(paid.sum, 0) + coalesce(got.sum, 0),
            coalesce(paid.count, 0), coalesce(got.count, 0))
    ) THEN 2
    ELSE 0 END
$$;
