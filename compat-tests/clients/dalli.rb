# Drives Dalli: ruby dalli.rb HOST:PORT [USER PASSWORD]
require "dalli"

#: (untyped, untyped) -> void
def same(actual, expected)
  raise "#{actual.inspect} is not #{expected.inspect}" unless actual == expected
end

Dalli.logger.level = Logger::ERROR
client = Dalli::Client.new(ARGV[0], username: ARGV[1], password: ARGV[2], socket_timeout: 30)
same client.version.values.first.match?(/\A1\.6\.\d+\z/), true

many = (1..300).to_h { |number| ["key:#{number}", { number: number }] }
client.multi { many.each { |key, value| client.set(key, value) } }
same client.get_multi(*many.keys, "absent"), many
client.multi { many.each_key { |key| client.delete(key) } }
same client.get_multi(*many.keys), {}

same client.fetch("lazy") { "computed" }, "computed"
same client.add("lazy", "again"), false
client.cas("lazy") { |value| value.upcase }
same client.gat("lazy", 100), "COMPUTED"
same [client.incr("count", 1, 0, 10), client.incr("count", 5), client.decr("count", 20)], [10, 15, 0]
same client.incr("absent"), nil

client.set("raw", "b", 0, raw: true)
client.append("raw", "c")
client.prepend("raw", "a")
same client.get("raw", raw: true), "abc"
same client.stats.values.first["curr_items"], "3"
client.flush
same client.get("raw"), nil
puts "ok"
