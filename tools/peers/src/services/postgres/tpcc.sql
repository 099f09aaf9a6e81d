-- Money is in cents, rates in ten-thousandths and dates in microseconds, as in htr-oltp. There are
-- no foreign keys. Spare room in each page lets an update leave the indexes alone.
CREATE TABLE item (i int PRIMARY KEY, image int, name text, price bigint, data text);
CREATE TABLE warehouse (
    w int PRIMARY KEY, ytd bigint, tax int, name text,
    street_1 text, street_2 text, city text, state text, zip text
) WITH (fillfactor = 10);
CREATE TABLE district (
    w int, d int, ytd bigint, next_order int, tax int, name text,
    street_1 text, street_2 text, city text, state text, zip text, PRIMARY KEY (w, d)
) WITH (fillfactor = 10);
CREATE TABLE stock (
    w int, i int, quantity int, ytd int, order_count int, remote_count int,
    district_infos text, data text, PRIMARY KEY (w, i)
) WITH (fillfactor = 80);
CREATE TABLE customer (
    w int, d int, c int, balance bigint, ytd_payment bigint, payment_count int, delivery_count int,
    discount int, credit text, last text, first text, middle text,
    street_1 text, street_2 text, city text, state text, zip text,
    phone text, since bigint, credit_limit bigint, data text, PRIMARY KEY (w, d, c)
) WITH (fillfactor = 80);
CREATE INDEX ON customer (w, d, last, first, c);
CREATE TABLE history (
    w int, d int, c int, payment int, paid_w int, paid_d int, date bigint, amount bigint, data text
);
CREATE TABLE orders (
    w int, d int, o int, c int, entry_date bigint, carrier int, line_count int, all_local int,
    PRIMARY KEY (w, d, o)
) WITH (fillfactor = 80);
CREATE INDEX ON orders (w, d, c, o);
CREATE TABLE new_order (w int, d int, o int, PRIMARY KEY (w, d, o));
CREATE TABLE order_line (
    w int, d int, o int, number int, i int, supplier int, delivery_date bigint, quantity int,
    amount bigint, district_info text, PRIMARY KEY (w, d, o, number)
) WITH (fillfactor = 80);

CREATE FUNCTION micros() RETURNS bigint LANGUAGE sql STABLE
    AS $$ SELECT (date_part('epoch', now()) * 1e6)::bigint $$;

CREATE FUNCTION by_name(w_ int, d_ int, last_ text) RETURNS int LANGUAGE plpgsql STABLE AS $$
DECLARE
    ids int[] := ARRAY(SELECT c FROM customer WHERE w = w_ AND d = d_ AND last = last_ ORDER BY first);
BEGIN
    RETURN ids[(cardinality(ids) + 1) / 2];
END $$;

-- The updates run at READ COMMITTED. Each locks its rows in one order, and the hottest last: stock by
-- key and then the district, or customers by district and then the district and the warehouse.
CREATE FUNCTION new_order(
    w_ int, d_ int, c_ int, items int[], suppliers int[], quantities int[],
    OUT total bigint, OUT o_ int, OUT last_ text, OUT credit_ text, OUT discount_ int,
    OUT warehouse_tax int, OUT district_tax int, OUT names text[], OUT stocks int[],
    OUT brands bool[], OUT prices bigint[], OUT amounts bigint[]
) LANGUAGE plpgsql AS $$
DECLARE
    infos text[];
    line record;
    taken record;
BEGIN
    total := 0;
    names := array_fill(NULL::text, ARRAY[cardinality(items)]);
    infos := names;
    stocks := array_fill(0, ARRAY[cardinality(items)]);
    prices := stocks;
    amounts := stocks;
    brands := array_fill(false, ARRAY[cardinality(items)]);
    FOR line IN
        SELECT l.i, l.supplier, l.quantity, l.n::int, item.name, item.price, item.data
        FROM unnest(items, suppliers, quantities) WITH ORDINALITY l (i, supplier, quantity, n)
        LEFT JOIN item USING (i) ORDER BY l.supplier, l.i, l.n
    LOOP
        IF line.price IS NULL THEN RAISE EXCEPTION 'an item number is not valid'; END IF;
        UPDATE stock SET
            quantity = quantity - line.quantity + CASE WHEN quantity < line.quantity + 10 THEN 91 ELSE 0 END,
            ytd = ytd + line.quantity,
            order_count = order_count + 1,
            remote_count = remote_count + (line.supplier <> w_)::int
        WHERE w = line.supplier AND i = line.i
        RETURNING quantity, data, substr(district_infos, 24 * d_ + 1, 24) AS info INTO taken;
        names[line.n] := line.name;
        stocks[line.n] := taken.quantity;
        brands[line.n] := strpos(line.data, 'ORIGINAL') > 0 AND strpos(taken.data, 'ORIGINAL') > 0;
        prices[line.n] := line.price;
        amounts[line.n] := line.price * line.quantity;
        infos[line.n] := taken.info;
        total := total + amounts[line.n];
    END LOOP;
    SELECT last, credit, discount, (SELECT tax FROM warehouse WHERE w = w_)
        INTO last_, credit_, discount_, warehouse_tax
        FROM customer WHERE w = w_ AND d = d_ AND c = c_;
    UPDATE district SET next_order = next_order + 1 WHERE w = w_ AND d = d_
        RETURNING next_order - 1, tax INTO o_, district_tax;
    INSERT INTO orders
        VALUES (w_, d_, o_, c_, micros(), NULL, cardinality(items), (w_ = ALL (suppliers))::int);
    INSERT INTO new_order VALUES (w_, d_, o_);
    INSERT INTO order_line
        SELECT w_, d_, o_, n, items[n], suppliers[n], NULL, quantities[n], amounts[n], infos[n]
        FROM generate_subscripts(items, 1) n;
    total := total * (10000 - discount_) * (10000 + warehouse_tax + district_tax) / 100000000;
END $$;

CREATE FUNCTION payment(
    w_ int, d_ int, customer_w int, customer_d int, c_ int, last_ text, amount_ bigint,
    OUT balance_ bigint, OUT customer_ customer, OUT district_ district, OUT warehouse_ warehouse
) LANGUAGE plpgsql AS $$
BEGIN
    c_ := coalesce(c_, by_name(customer_w, customer_d, last_));
    UPDATE customer SET
        balance = balance - amount_,
        ytd_payment = ytd_payment + amount_,
        payment_count = payment_count + 1,
        data = CASE credit
            WHEN 'BC' THEN left(concat_ws(' ', c, d, w, d_, w_, amount_, data), 500) ELSE data END
    WHERE w = customer_w AND d = customer_d AND c = c_ RETURNING * INTO customer_;
    IF NOT FOUND THEN RAISE EXCEPTION 'there is no such customer'; END IF;
    balance_ := customer_.balance;
    customer_.data := CASE customer_.credit WHEN 'BC' THEN left(customer_.data, 200) END;
    UPDATE district SET ytd = ytd + amount_ WHERE w = w_ AND d = d_ RETURNING * INTO district_;
    UPDATE warehouse SET ytd = ytd + amount_ WHERE w = w_ RETURNING * INTO warehouse_;
    INSERT INTO history VALUES (
        customer_w, customer_d, c_, customer_.payment_count, w_, d_, micros(), amount_,
        warehouse_.name || '    ' || district_.name);
END $$;

-- A STABLE function reads one snapshot.
CREATE FUNCTION order_status(
    w_ int, d_ int, c_ int, last_ text,
    OUT o_ int, OUT balance_ bigint, OUT name_ text[], OUT order_ orders, OUT lines order_line[]
) LANGUAGE plpgsql STABLE AS $$
BEGIN
    c_ := coalesce(c_, by_name(w_, d_, last_));
    SELECT balance, ARRAY[first, middle, last] INTO balance_, name_
        FROM customer WHERE w = w_ AND d = d_ AND c = c_;
    SELECT * INTO order_ FROM orders WHERE w = w_ AND d = d_ AND c = c_ ORDER BY o DESC LIMIT 1;
    o_ := order_.o;
    lines := ARRAY(SELECT order_line FROM order_line WHERE w = w_ AND d = d_ AND o = o_);
END $$;

CREATE FUNCTION delivery(w_ int, carrier_ int, OUT delivered int, OUT ids int[])
LANGUAGE plpgsql AS $$
DECLARE
    o_ int;
    c_ int;
    amount_ bigint;
BEGIN
    -- Two deliveries of one warehouse would pick the same orders.
    PERFORM pg_advisory_xact_lock(w_);
    delivered := 0;
    FOR d_ IN 0..9 LOOP
        DELETE FROM new_order WHERE w = w_ AND d = d_
            AND o = (SELECT o FROM new_order WHERE w = w_ AND d = d_ ORDER BY o LIMIT 1)
            RETURNING o INTO o_;
        CONTINUE WHEN NOT FOUND;
        UPDATE orders SET carrier = carrier_ WHERE w = w_ AND d = d_ AND o = o_ RETURNING c INTO c_;
        WITH lines AS (
            UPDATE order_line SET delivery_date = micros()
            WHERE w = w_ AND d = d_ AND o = o_ RETURNING amount
        ) SELECT sum(amount) INTO amount_ FROM lines;
        UPDATE customer SET balance = balance + amount_, delivery_count = delivery_count + 1
            WHERE w = w_ AND d = d_ AND c = c_;
        delivered := delivered + 1;
        ids := ids || o_;
    END LOOP;
END $$;

CREATE FUNCTION stock_level(w_ int, d_ int, threshold int) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
DECLARE
    next_ int := (SELECT next_order FROM district WHERE w = w_ AND d = d_);
BEGIN
    RETURN (SELECT count(*) FROM stock WHERE w = w_ AND quantity < threshold AND i = ANY (ARRAY(
        SELECT i FROM order_line WHERE w = w_ AND d = d_ AND o >= next_ - 20 AND o < next_)));
END $$;

CREATE FUNCTION effects(class text) RETURNS bigint LANGUAGE sql AS $$
SELECT CASE class
    WHEN 'new_order' THEN (SELECT count(*) FROM orders)
    WHEN 'payment' THEN (SELECT count(*) FROM history)
    WHEN 'delivery' THEN (SELECT count(carrier) FROM orders) END
$$;

CREATE FUNCTION broken_condition() RETURNS int LANGUAGE sql SET enable_nestloop = off AS $$
WITH lines AS (
    SELECT w, d, o, count(*), count(delivery_date) AS delivered,
        sum(amount) FILTER (WHERE delivery_date IS NOT NULL) AS owed
    FROM order_line GROUP BY 1, 2, 3
), by_order AS (
    SELECT *, new_order IS NOT NULL AS is_new
    FROM orders FULL JOIN lines USING (w, d, o) FULL JOIN new_order USING (w, d, o)
), by_district AS (
    SELECT * FROM district
    LEFT JOIN (SELECT w, d, max(o) FILTER (WHERE c IS NOT NULL) AS last_order,
        sum(line_count) AS lines_ordered, sum(count) AS lines FROM by_order GROUP BY 1, 2) a USING (w, d)
    LEFT JOIN (SELECT w, d, min(o), max(o), count(*) FROM new_order GROUP BY 1, 2) b USING (w, d)
    LEFT JOIN (SELECT paid_w AS w, paid_d AS d, sum(amount) AS paid FROM history GROUP BY 1, 2) c USING (w, d)
), by_warehouse AS (
    SELECT * FROM warehouse
    JOIN (SELECT w, sum(ytd) AS districts_ytd, sum(paid) AS paid FROM by_district GROUP BY 1) a USING (w)
), by_customer AS (
    SELECT balance, ytd_payment, coalesce(owed, 0) AS owed, coalesce(paid, 0) AS paid FROM customer
    LEFT JOIN (SELECT w, d, c, sum(owed) AS owed FROM by_order GROUP BY 1, 2, 3) a USING (w, d, c)
    LEFT JOIN (SELECT w, d, c, sum(amount) AS paid FROM history GROUP BY 1, 2, 3) b USING (w, d, c)
)
SELECT CASE
    WHEN EXISTS (SELECT FROM by_warehouse WHERE ytd <> districts_ytd) THEN 1
    WHEN EXISTS (SELECT FROM by_district WHERE next_order - 1 <> last_order OR next_order - 1 <> max) THEN 2
    WHEN EXISTS (SELECT FROM by_district WHERE max - min + 1 <> count) THEN 3
    WHEN EXISTS (SELECT FROM by_district WHERE lines_ordered <> lines) THEN 4
    WHEN EXISTS (SELECT FROM by_order WHERE is_new <> (carrier IS NULL)) THEN 5
    WHEN EXISTS (SELECT FROM by_order WHERE line_count IS DISTINCT FROM count) THEN 6
    WHEN EXISTS (SELECT FROM by_order WHERE delivered <> CASE WHEN carrier IS NULL THEN 0 ELSE count END) THEN 7
    WHEN EXISTS (SELECT FROM by_warehouse WHERE ytd <> paid) THEN 8
    WHEN EXISTS (SELECT FROM by_district WHERE ytd <> paid) THEN 9
    WHEN EXISTS (SELECT FROM by_customer WHERE balance <> owed - paid) THEN 10
    WHEN EXISTS (SELECT FROM by_customer WHERE balance + ytd_payment <> owed) THEN 12
    ELSE 0 END
$$;
