<?php
// Drives one of PHP's two extensions: php php.php SCENARIO HOST PORT [ARGUMENT...]
declare(strict_types=1);

set_error_handler(fn (int $level, string $message): never => throw new ErrorException($message), E_WARNING | E_NOTICE);

function same(mixed $actual, mixed $expected): void
{
    if ($actual !== $expected) {
        throw new Exception(var_export($actual, true) . ' is not ' . var_export($expected, true));
    }
}

function connect(string $host, int $port, bool $binary): Memcached
{
    $client = new Memcached();
    $client->setOption(Memcached::OPT_BINARY_PROTOCOL, $binary);
    $client->setOption(Memcached::OPT_TCP_NODELAY, true);
    $client->addServer($host, $port);
    return $client;
}

function memcached(string $host, int $port, string $protocol): void
{
    $client = connect($host, $port, $protocol === 'binary');
    $items = ['array' => [1, 'two'], 'float' => 1.5, 'large' => random_bytes(300000), 'text' => 'hello'];
    same($client->setMulti($items, 100), true);
    same($client->getMulti(array_keys($items), Memcached::GET_PRESERVE_ORDER), $items);
    same($client->get('absent'), false);
    same($client->getResultCode(), Memcached::RES_NOTFOUND);
    same([$client->add('lock', 1), $client->add('lock', 1)], [true, false]);
    same([$client->increment('lock', 9), $client->decrement('lock', 20)], [10, 0]);

    $cas = $client->get('text', null, Memcached::GET_EXTENDED)['cas'];
    same([$client->cas($cas, 'text', 'first'), $client->cas($cas, 'text', 'second')], [true, false]);
    same([$client->touch('text', 100), $client->delete('text'), $client->delete('text')], [true, true, false]);

    same($client->getStats()["$host:$port"]['curr_items'], 4);
    same(preg_match('/^1\.6\.\d+$/', $client->getVersion()["$host:$port"]), 1);
}

function all_keys(string $host, int $port): void
{
    $client = connect($host, $port, false);
    $keys = array_map(fn (int $number): string => "key:$number", range(100, 199));
    $client->setMulti(array_fill_keys($keys, 'value'));
    $found = $client->getAllKeys();
    sort($found);
    same($found, $keys);
}

function sasl(string $host, int $port, string $user, string $password): void
{
    $client = connect($host, $port, true);
    $client->setSaslAuthData($user, $password);
    same([$client->set('k', 'v'), $client->get('k')], [true, 'v']);
}

function memcache(string $host, int $port, string $udp_port): void
{
    $client = new MemcachePool();
    $client->connect($host, $port, (int) $udp_port, false, 1, 30);
    $spans_datagrams = bin2hex(random_bytes(2000));
    same($client->set('long', $spans_datagrams, 0, time() + 100), true);
    same($client->set('past', 'v', 0, time() - 100), true);
    same($client->set('array', [1, 2]), true);
    same($client->get('long'), $spans_datagrams);
    same($client->get('past'), false);
    // Over UDP memcached numbers each key's reply from zero, which this client takes for loss.
    same($client->get($udp_port ? ['array'] : ['absent', 'array', 'past']), ['array' => [1, 2]]);
    same([$client->add('lock', '1'), $client->add('lock', '1'), $client->increment('lock')], [true, false, 2]);
    same([$client->delete('lock'), $client->get('lock')], [true, false]);
    same(preg_match('/^1\.6\.\d+$/', $client->getVersion()), 1);
}

// Each visit takes the session's lock, so one that is not released makes the next fail.
function session(string $host, int $port, string $handler): void
{
    ini_set('session.save_handler', $handler);
    ini_set('session.save_path', $handler === 'memcache' ? "tcp://$host:$port" : "$host:$port");
    session_id('visitor');
    foreach ([1, 2, 3] as $visit) {
        same(session_start(), true);
        $_SESSION['visits'] = ($_SESSION['visits'] ?? 0) + 1;
        same($_SESSION['visits'], $visit);
        session_write_close();
        $_SESSION = [];
    }
    session_start();
    session_destroy();
    session_id('visitor');
    session_start();
    same($_SESSION, []);
}

$argv[1]($argv[2], (int) $argv[3], ...array_slice($argv, 4));
echo "ok\n";
