-- A shop's database in memory: load, index, join, aggregate, update. @size is the number of orders.
CREATE TABLE customer(id INTEGER PRIMARY KEY, name TEXT, city TEXT);
CREATE TABLE purchase(id INTEGER PRIMARY KEY, customer INTEGER, cents INTEGER, detail TEXT);
INSERT INTO customer
  SELECT value, printf('customer %x', value * 2654435761 % 1000003), printf('city %d', value * 31 % 97)
  FROM generate_series(0, @size / 10);
INSERT INTO purchase
  SELECT value, value * 7919 % (@size / 10), value * 104729 % 10000,
         json_object('item', printf('item %d', value * 613 % 5000), 'count', value % 7 + 1,
                     'note', printf('%.*c', value * 37 % 200, 'n'))
  FROM generate_series(1, @size);
CREATE INDEX by_customer ON purchase(customer);
CREATE INDEX by_item ON purchase(json_extract(detail, '$.item'));
SELECT city, count(*), sum(cents), length(group_concat(upper(name)))
  FROM purchase JOIN customer ON customer.id = customer GROUP BY city ORDER BY city;
SELECT sum(length(items)) FROM
  (SELECT json_group_array(json_extract(detail, '$.item')) AS items FROM purchase GROUP BY customer);
UPDATE purchase SET detail = json_set(detail, '$.note', replace(json_extract(detail, '$.note'), 'nn', 'sent'))
  WHERE id % 3 = 0;
DELETE FROM purchase WHERE cents < 3000;
SELECT count(*), sum(length(detail)) FROM purchase;
